"""A GLM whose covariates include the features of each subject's trajectory.

After Li, Zhang and Davidian (2004). A subject has an endpoint y, covariates Z and a
marker W = DX + U, with U ~ N(0, σ²I). Given the q unobserved features X, y follows a
canonical GLM with the predictor Z'β0 + X'β1 and the dispersion φ.

The marker enters through x̂ = AD'W, with A = (D'D)⁻¹, and through its residual sum of
squares on ν degrees of freedom. Subjects lie on the last axis of every array.
"""
