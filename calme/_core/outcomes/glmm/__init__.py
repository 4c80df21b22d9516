"""The generalized linear mixed model with penalised smooths, by maximum likelihood.

For subject i, g(μ_i) = o_i + X_iβ + Z_iLu_i with u_i ~ N(0, I). L is a lower triangle or
a diagonal, and has no bounds, so a variance of zero is an ordinary point. Each smooth is
a run of X's columns whose coefficients carry a ridge penalty.

`GlmmProblem` standardises the arrays and fits them. `GlmmFit` answers in the user's units.
"""

from calme._core.outcomes.glmm.estimates import GlmmFit
from calme._core.outcomes.glmm.problem import GlmmData, GlmmProblem

__all__ = ["GlmmData", "GlmmFit", "GlmmProblem"]
