"""A hazard that depends on the true current value of each marker.

A subject has covariates Z and a marker W = DX + U, where D has the rows f(t)' and
U ~ N(0, σ²I). The hazard at time t is λ0(t) exp(η'Z + γ f(t)'X). Follow-up ends at T,
with an event if δ = 1. Coefficients are ordered (η, γ).
"""
