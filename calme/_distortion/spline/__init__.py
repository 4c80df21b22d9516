"""Spline restoration: fit each distortion as a small spline, and divide it out.

A variable is seen as φ(U)X, where log φ = B'a - c has a natural spline or a factor's
dummies for each confounder. Variables are restored first, and the formula is evaluated on
them, so that every transform of x shares one curve. The curves' equations are stacked
with the outcome model's for the standard errors.
"""
