"""The batched solver for linear mixed models with one grouping factor.

For subject i, y_i = X_i β + Z_i b_i + e_i, with b_i ~ N(0, σ²Λ) and e_i ~ N(0, σ²I),
so y_i has covariance σ²V_i with V_i = I + Z_i Λ Z_i'. X has p columns and Z has q.

`Subjects` reduces each subject once to a few cross-products. A `Batch` lists many
problems, each a weighted set of those subjects: the bins of a bootstrap, or the
windows of a grid. `solve` fits them all by REML or ML, by Newton's method on the
profiled deviance. Λ is never inverted, so a fit at the boundary is an ordinary answer.

The solver expects columns of moderate size. `MixedProblem` arranges that, and puts the
answers back in the user's units.
"""

from calme._core.numerics.mixed.problem import MixedEstimates, MixedProblem
from calme._core.numerics.mixed.solver import Batch, MixedSolution, solve
from calme._core.numerics.mixed.subjects import Subjects

__all__ = [
    "Batch",
    "MixedEstimates",
    "MixedProblem",
    "MixedSolution",
    "Subjects",
    "solve",
]
