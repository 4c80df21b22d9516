"""The covariance of all of a likelihood fit's coefficients, after any correction.

With V the model's covariance, S the penalty and ψ_i a subject's influence, directly and
through the correction, the sandwich is Σψ_iψ_i' + VSV. The second term stands for the
bias of smoothing. Every kind of covariance gains what the choice of smoothness adds.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from calme._calibration.rescaling import Rescaling
from calme._core.arrays import Array
from calme._core.inference.bootstrap import Draws, resample_subjects
from calme._core.inference.sandwich import sandwich
from calme._core.inference.stacking import Corrected, stacked_terms
from calme._core.messages import Notes
from calme._core.numerics.mixed.packing import pack_variances
from calme._gplmm.model import FittedModel, LikelihoodOptions

#: The powers of 1/(1 - leverage) for the sandwich, and for leaving a subject out.
_POWERS = np.array([0.5, 1.0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariances:
    chosen: Array  #: (P, P) as se= asks
    model: Array  #: (P, P)
    deletions: Array  #: (P, subjects) how far the coefficients fall without each
    df: float | None
    draws: Draws | None = None


def covariances(
    model: FittedModel,
    corrected: Corrected | None,
    rescaling: Rescaling | None,
    options: LikelihoodOptions,
    notes: Notes,
) -> Covariances:
    fit, subjects = model.fit, len(model.design.sample.groups)
    jacobian = np.eye(model.curves.size)
    if rescaling is not None:
        jacobian = rescaling.jacobian(fit.coefficients, model.curves.first)
    direct, deleted = jacobian @ fit.influences(fit.subject_terms(_POWERS))
    indirect = _through_correction(model, corrected, rescaling)
    smoothing, prior, own = (
        jacobian @ covariance @ jacobian.T
        for covariance in (
            fit.smoothing_covariance,
            fit.prior_covariance,
            fit.covariance,
        )
    )
    own += sandwich(indirect) + smoothing
    found = partial(Covariances, model=own, deletions=deleted + indirect)
    if options.se == "model":
        return found(
            chosen=own, df=subjects - 1.0 if model.design.family.is_linear else None
        )
    if options.se == "sandwich":
        return found(
            chosen=sandwich(direct + indirect) + prior + smoothing, df=subjects - 1.0
        )
    draws, spread = _bootstrap(model, corrected, rescaling, options, notes)
    return found(chosen=spread + prior + smoothing, df=None, draws=draws)


def _through_correction(
    model: FittedModel, corrected: Corrected | None, rescaling: Rescaling | None
) -> Array:
    """How each subject moves the coefficients by moving the correction: (P, subjects)."""
    fit, design, first = model.fit, model.design, model.curves.first
    moves = np.zeros((model.curves.size, len(design.sample.groups)))
    dependences = list(corrected.dependences()) if corrected else []
    if dependences:
        # A correction speaks of the design's fixed columns, its intercept included.
        scores, fixed = fit.scores(), np.zeros((len(design.fixed.names), len(moves)))
        fixed[design.fixed_columns, :first] = np.eye(first)
        scores = replace(
            scores, coefficients=fixed @ scores.coefficients, basis=fixed @ scores.basis
        )
        moves = fit.influences(
            design.sample.groups.sums(stacked_terms(scores, dependences).T).T
        )
    return (
        rescaling.influences(fit.coefficients, moves, moves[:first])
        if rescaling
        else moves
    )


def _bootstrap(
    model: FittedModel,
    corrected: Corrected | None,
    rescaling: Rescaling | None,
    options: LikelihoodOptions,
    notes: Notes,
) -> tuple[Draws, Array]:
    """The replicates of `params` and the variances; and all coefficients' covariance."""
    sample, size, first = model.design.sample, model.curves.size, model.curves.first
    statistic = partial(_replicates, model, corrected, rescaling)
    draws = resample_subjects(
        statistic, len(sample.groups), options.resampling, notes, cost=100 * sample.rows
    )
    kept = np.delete(draws.values, np.s_[first:size], axis=1)
    return replace(draws, values=kept), draws.covariance(size)


def _replicates(
    model: FittedModel,
    corrected: Corrected | None,
    rescaling: Rescaling | None,
    resamples: Array,
) -> Array:
    """Correct and fit each resample afresh, with the bases and rules of the data."""
    design = model.design
    rows = np.full((len(resamples), len(_statistics(model, 1.0))), np.nan)
    for row, counts in zip(rows, resamples, strict=True):
        x, z, y = design.fixed.values, design.random_matrix.values, design.y
        if corrected is not None:
            columns: Any = corrected.refit(counts[None, design.sample.groups.codes])
            if not columns.valid[0]:
                continue
            x, z, y = columns.x[0].T, columns.z[0].T, columns.y[0]
        if refit := model.refitted(x, z, y, counts):
            plain, factor = refit.fit.coefficients[: model.curves.first], 1.0
            if rescaling is not None:
                factor = rescaling.resampled(columns.calibrations[0], plain).factor
            row[:] = _statistics(refit, factor)
    return rows


def _statistics(model: FittedModel, factor: float) -> Array:
    """All the coefficients, and the packed variances."""
    random = model.random_effects(factor)
    scale = None if random.scale_is_fixed else np.array(random.scale)
    variances = pack_variances(random.cov, scale, diagonal=random.diagonal)
    return np.append(factor * model.fit.coefficients, variances)
