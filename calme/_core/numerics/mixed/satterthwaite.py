"""Satterthwaite's degrees of freedom for contrasts of the fixed effects.

A contrast c has the variance v = σ²c'H⁻¹c, and 2/Var(log v̂) degrees of freedom. In the
terms of `deviance`, with σ² profiled out and a = F⁻¹c, log v has the slope

    gₜ = a'Nₜa / a'a - (Nₜ's corner for y)

in parameter t of Λ's factor. Those parameters have the covariance 2J⁻¹, where J is the
Hessian of the profiled deviance; given them, log σ̂² has the variance 2/ν. Hence

    df = 1 / (g'J⁻¹g + 1/ν).

A variance at the boundary has no slope in its factor, and so counts as known.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.mixed.deviance import evaluate
from calme._core.numerics.mixed.newton import local_model
from calme._core.numerics.mixed.problem import MixedEstimates, MixedProblem
from calme._core.numerics.mixed.solver import whole_block

#: The deviance is flat along a direction with less than this share of the top curvature.
_FLAT = 1e-8


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """A function from (k, p) contrasts, in the user's units, to their (k,) df."""

    to_whitened: Array  #: (p, p) takes a row c' to a'
    slopes: Array  #: (t, p, p) J^-½ times the quadratic forms that give g
    dof: float  #: ν

    @classmethod
    def of(cls, problem: MixedProblem, fit: MixedEstimates) -> "Satterthwaite":
        """For the ``fit`` of all the subjects of ``problem``."""
        block = whole_block(problem.subjects, reml=problem.reml)
        cov = fit.standardised.relative_cov[0][..., None]
        at = evaluate(block, cov)
        local = local_model(at, cov, problem.pattern)
        n = at.shrinkage(local.directions)[..., 0]
        forms = n[:, :-1, :-1] - n[:, -1:, -1:] * np.eye(n.shape[1] - 1)
        values, vectors = np.linalg.eigh(local.hessian[..., 0])
        curved = values > _FLAT * max(values[-1], 1)
        return cls(
            problem.fixed.basis @ at.inverse_factor[:-1, :-1, 0].T,
            np.tensordot(vectors[:, curved] / np.sqrt(values[curved]), forms, (0, 0)),
            float(block.dof[0]),
        )

    def __call__(self, contrasts: Array) -> Array:
        a = contrasts @ self.to_whitened
        squares = np.maximum((a**2).sum(axis=1), np.finfo(float).tiny)
        slopes = ((a @ self.slopes) * a).sum(axis=2) / squares
        return 1 / ((slopes**2).sum(axis=0) + 1 / self.dof)
