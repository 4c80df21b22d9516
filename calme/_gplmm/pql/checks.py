"""What can go wrong in `calme.gplmm`, before and after the fit, and how to say it."""

from dataclasses import replace

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import ConvergenceError, DataError, FormulaError
from calme._core.messages import Notes, count
from calme._core.numerics.scaling import triangular_factor
from calme._gplmm.checks import (
    check_lone_subjects,
    note_boundary,
    warn_of_extremes,
    warn_of_few_subjects,
)
from calme._gplmm.pql.estimators import PartiallyLinear, PqlEstimates
from calme._gplmm.pql.local_fits import LocalFits
from calme._gplmm.pql.pooled import Observations, is_separated, polynomial_basis

#: Fewer subjects than this in one window give poor clustered SEs.
_FEW_IN_WINDOW = 3
#: With more trials in a row, a binomial response is near enough to normal for PQL.
_FEW_TRIALS = 4
#: PQL is biased by about 5% where, on the link scale, the subjects' effects have this
#: variance with a binary response, or their slopes the second with counts.
_LARGE_VARIANCE, _LARGE_SLOPE_VARIANCE = 1.0, 0.25
#: A covariate that is this correlated from one visit to the next counts as smooth.
_SMOOTH = 0.5


def check_supported(design: Design) -> None:
    if design.smooths and (design.smooth is None or design.smooths[0].k):
        raise FormulaError(
            "PQL fits one s(), without by= or k=. Set its smoothness with bandwidth=, or "
            "use method='likelihood'."
        )
    if design.subject_curve is not None and design.subject_curve.k:
        raise FormulaError("PQL's subject curves take no k=. Use bandwidth= instead.")


def aliased_column(data: Observations) -> int | None:
    """The first column of x that earlier ones, and any curve in time, leave nothing of."""
    smooth = (
        np.empty((len(data.y), 0)) if data.time is None else polynomial_basis(data.time)
    )
    x = data.x if data.time is None else data.x - data.x.mean(axis=0)
    if not x.shape[1]:
        return None
    if len(x) <= smooth.shape[1] + x.shape[1]:
        return x.shape[1] - 1
    own = np.abs(np.diag(triangular_factor(np.hstack([smooth, x]))))[smooth.shape[1] :]
    aliased = own <= 1e-7 * np.linalg.norm(x, axis=0)
    return int(aliased.argmax()) if aliased.any() else None


def is_estimable(data: Observations) -> bool:
    """Whether a resample has kept enough variation in the response and every column."""
    if np.ptp(data.y) == 0 or (data.time is not None and len(np.unique(data.time)) < 3):
        return False
    z = np.column_stack([np.ones((len(data.y), int(data.subject_curves))), data.z])
    random = replace(data, x=z, time=None)
    return aliased_column(data) is None and aliased_column(random) is None


def check_identified(design: Design, data: Observations) -> None:
    """Refuse a coefficient that the curve, or a single subject, determines."""
    names = design.fixed.names[design.fixed_columns]
    if len(data.y) <= 3 * (len(names) + 2) and design.smooth is not None:
        raise DataError(
            f"Too few rows: a window of {design.smooth_name} needs more than "
            f"{3 * (len(names) + 2)}, and the data have {len(data.y)}. Use fewer terms, "
            "or a line in place of s()."
        )
    column = aliased_column(data)
    if design.smooth is not None:
        for k, factors in enumerate(design.fixed.factors[design.fixed_columns]):
            if set().union(*(f.names for f in factors)) == design.smooth.names:
                column = k if len(design.smooth.names) == 1 else column
    if column is not None:
        curve = f"{design.smooth_name} and " if design.smooth else ""
        cause = (
            " If it is a me() term, its calibrated values do not vary between subjects: "
            "give the error's SD with sd=."
            if design.mismeasured
            else ""
        )
        raise DataError(
            f"'{names[column]}' is determined by {curve}the other terms, so it has no "
            f"effect of its own to estimate. Remove it.{cause}"
        )
    check_lone_subjects(design)


def check_start(problem: PartiallyLinear, design: Design) -> None:
    if not problem.has_start:
        raise ConvergenceError(
            f"No first fit of '{design.response.label}' was found with the "
            f"{design.family.link_name} link. Check that the link suits the response, "
            "and that any offset is on the scale of the link, as in log(exposure)."
        )
    data = problem.data
    if is_separated(data):
        raise _diverged(design)
    if np.var(data.y - data.family.mean(problem.pooled.eta)) < 1e-18 * np.var(data.y):
        raise ConvergenceError(
            f"The fixed terms fit '{design.response.label}' exactly, which leaves no "
            "variance to estimate. Check that it was not computed from them."
        )


def _diverged(design: Design) -> ConvergenceError:
    cause = (
        "the model fits the response exactly"
        if design.family.has_scale
        else "a covariate or the subjects separate the outcomes, or a factor level has "
        "no events"
    )
    link = "" if design.family.link is None else " The default link may also do better."
    return ConvergenceError(
        f"The mixed model for '{design.response.label}' did not converge, as happens "
        f"when {cause}. Remove or merge such terms, or simplify the random part.{link}"
    )


def check_convergence(fit: PqlEstimates, design: Design, notes: Notes) -> None:
    local, name = fit.local, design.response.label
    cure = "Give a larger bandwidth=, or simplify the random part."
    if local is not None and fit.windows_failed:
        raise ConvergenceError(
            f"{_unconverged(local, design)}, so the fit cannot be trusted. {cure}"
        )
    overshoot = fit.model.family.overshoot(fit.fits.eta)
    if design.family.link is not None and not (overshoot < 1e-6).all():
        raise ConvergenceError(
            f"The {design.family.link_name} link gives means that a {design.family.name} "
            f"'{name}' cannot have. Use the family's default link."
        )
    if not fit.fits.converged[0]:
        raise _diverged(design)
    if local is not None and not local.converged.all():
        notes.warn(
            f"{_unconverged(local, design)}, so the curves are unreliable there. {cure}"
        )
    warn_of_extremes(overshoot, design, notes)


def review(fit: PqlEstimates, design: Design, notes: Notes) -> None:
    """Say what a reader of a converged fit should know."""
    warn_of_few_subjects(design, notes)
    if fit.singular:
        note_boundary(notes)
    _review_bias(fit, notes)
    if fit.local is not None:
        _review_windows(fit.local, design.smooth_name, notes)
    if design.subject_curves and fit.problem.data.z.size:
        _review_slopes(fit.problem.data, design, notes)


def _review_bias(fit: PqlEstimates, notes: Notes) -> None:
    data, cure = (
        fit.problem.data,
        "The intervals do not allow for that. Use method='likelihood'.",
    )
    z = np.hstack([data.z, np.ones((len(data.z), int(data.subject_curves)))])
    variance = np.sum(fit.variances[0] * (z.T @ z)) / len(z)
    of_slopes = np.sum(fit.variances[0] * np.cov(z.T, bias=True))
    if (
        data.family.is_binary
        and np.median(data.weights) <= _FEW_TRIALS
        and variance > _LARGE_VARIANCE
    ):
        notes.warn(
            "Subjects differ widely, and PQL then pulls the estimates for a binary "
            f"response toward 0. {cure}"
        )
    if data.family.is_count and of_slopes > _LARGE_SLOPE_VARIANCE:
        notes.warn(
            "The subjects' slopes differ widely, and PQL then makes the fixed slopes for "
            f"counts too steep. {cure}"
        )


def _review_slopes(data: Observations, design: Design, notes: Notes) -> None:
    assert data.time is not None
    z = data.z[np.lexsort((data.time, data.groups.codes))]
    steps = np.diff(z, axis=0)[np.diff(data.groups.codes) == 0]
    smooth = np.square(steps).mean(axis=0) < 2 * (1 - _SMOOTH) * z.var(axis=0)
    for name in np.array(design.random_matrix.names[design.random_columns])[smooth]:
        notes.add(
            f"'{name}' changes little from one visit to the next, so a subject's slope "
            "on it is hard to tell from the subject's curve. The slope's variance may "
            "be much too large."
        )


def _review_windows(local: LocalFits, name: str, notes: Notes) -> None:
    if (sparse := local.subjects < _FEW_IN_WINDOW).any():
        notes.warn(
            f"{name} rests on fewer than {_FEW_IN_WINDOW} subjects "
            f"{_where(local, sparse)}, so its intervals there cannot be trusted. Give a "
            "larger bandwidth=, transform the variable, or leave that range out."
        )
    if (borrowing := local.borrowed > 1e-8).any():
        text = (
            f"A covariate does not vary in {count(int(borrowing.sum()), 'window')} of "
            f"{name}, {_where(local, borrowing)}, which took its slope from a pooled fit."
        )
        if np.average(local.borrowed, weights=local.mass) > 0.05:
            notes.warn(f"{text} The sandwich ignores that: use se='bootstrap'.")
        else:
            notes.add(text)


def _unconverged(local: LocalFits, design: Design) -> str:
    failed = ~(local.converged & np.isfinite(local.heights))
    return (
        f"{failed.sum()} of the {len(failed)} windows of {design.smooth_name} did not "
        f"converge, {_where(local, failed)}"
    )


def _where(local: LocalFits, chosen: Array) -> str:
    low, high = local.grid[chosen][[0, -1]]
    return f"at {low:.4g}" if low == high else f"between {low:.4g} and {high:.4g}"
