"""The error of a mixed model's prediction for one subject (Henderson's equations).

Given β, subject i's effects have covariance Cᵢ = (Zᵢ'WZᵢ + D⁻¹)⁻¹, and their prediction
moves by -Cᵢ Zᵢ'WXᵢ with β. The variance components are taken as known.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.families.negative_binomial import NegativeBinomial
from calme._core.numerics.groups import Groups
from calme._core.results.intervals import Predictions
from calme._core.results.predictor import LinearPredictor
from calme._core.results.random_effects import RandomEffectsFit


def with_subjects(
    predictions: Predictions,
    predictor: LinearPredictor,
    fit: RandomEffectsFit,
    *,
    own: bool,
) -> Predictions:
    """Add each row's subject effects and their error: its ``own``, or a new subject's."""
    design = predictor.design
    random, table = design.random_matrix, predictions.table
    if design.subject_curves:
        raise CalmeError(
            "With s() in the random part, only the population's mean has an interval. "
            "Use level='population' and interval='confidence'."
        )
    z = random.values if table is None else random.on(predictions.frame)
    if not own:
        spread = ((z @ fit._random.cov) * z).sum(axis=1)
        return replace(predictions, variance=predictions.variance + spread)
    if table is None:
        subject = design.sample.groups.codes
        effects = fit._random.effects[subject]
    else:
        subject, effects = fit._subjects_of(table, predictions.frame.sample)
    errors = _errors(predictor, fit)
    eta = predictions.eta + (z * effects).sum(axis=1)
    return replace(
        predictions,
        eta=eta,
        rows=predictions.rows - errors.absorbed(z, subject),
        variance=np.where(np.isnan(eta), np.nan, errors.variance(z, subject)),
    )


def _errors(predictor: LinearPredictor, fit: RandomEffectsFit) -> "SubjectErrors":
    """Other families are linearised at the fit, as in a Laplace approximation."""
    design, x = predictor.design, predictor.fitted_rows()
    z, groups = design.random_matrix.values, design.sample.groups
    eta = x @ predictor.coefficients.estimate + design.offset
    eta += (z * fit._random.effects[groups.codes]).sum(axis=1)
    family = design.family
    if isinstance(family, NegativeBinomial):
        family = replace(family, alpha=getattr(fit, "alpha", 0.0))
    weights = design.prior_weights * family.working(design.y, eta)[0] / fit.scale
    return SubjectErrors.of(x, z, weights, groups, fit._random.cov)


@dataclass(frozen=True, eq=False)
class SubjectErrors:
    """The last subject, at position -1, is one that has no data."""

    covariance: Array  #: (subjects + 1, q, q) C
    slope: Array  #: (subjects + 1, q, p) C Z'WX

    @classmethod
    def of(
        cls, x: Array, z: Array, weights: Array, groups: Groups, cov_re: Array
    ) -> "SubjectErrors":
        """``weights`` are the rows' precisions on the scale of the linear predictor."""
        q, both = z.shape[1], np.hstack([z, x])
        sums = np.zeros((len(groups) + 1, q, both.shape[1]))
        for k in range(q):
            sums[:-1, k] = groups.sums(both * (weights * z[:, k])[:, None])
        # This form needs no inverse of D, which may be singular.
        system = np.eye(q) + cov_re @ sums[:, :, :q]
        covariance = np.linalg.solve(system, np.broadcast_to(cov_re, system.shape))
        return cls(covariance, covariance @ sums[:, :, q:])

    def variance(self, z: Array, subject: Array) -> Array:
        """The variance of z'b given β, for (rows, q) ``z``: (rows,)."""
        return np.einsum("ni,nij,nj->n", z, self.covariance[subject], z)

    def absorbed(self, z: Array, subject: Array) -> Array:
        """The part of an error in β that z'b makes up for: (rows, p)."""
        return np.einsum("nq,nqp->np", z, self.slope[subject])
