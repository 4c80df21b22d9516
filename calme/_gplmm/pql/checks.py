"""What can go wrong in `calme.gplmm`, before and after the fit, and how to say it."""

from dataclasses import replace

import numpy as np

from calme._calibration.calibrator import Calibrator
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import ConvergenceError, DataError
from calme._core.messages import Notes, count
from calme._core.numerics import batched
from calme._core.numerics.scaling import triangular_factor, whitener
from calme._gplmm.pql.estimators import PartiallyLinear, PqlEstimates
from calme._gplmm.pql.local_fits import LocalFits
from calme._gplmm.pql.pooled import Observations, is_separated, polynomial_basis

#: Above this share of error, a covariate does not look like a smooth trajectory.
_MOSTLY_ERROR = 0.6
#: Below this reliability, a known SD multiplies a slope by more than five.
_UNRELIABLE = 0.2
#: Fewer subjects than these give poor clustered SEs, overall and in one window.
_FEW_SUBJECTS, _FEW_IN_WINDOW = 10, 3
#: A variance of binary subject effects, on the logit scale, at which PQL attenuates.
_LARGE_VARIANCE = 1.0
#: A covariate that is this correlated from one visit to the next counts as smooth.
_SMOOTH = 0.5


def check_calibration(calibrator: Calibrator, notes: Notes) -> None:
    for marked, fit in calibrator.trajectories.items():
        assert marked.time is not None
        name = marked.variable.label
        if fit.error_share > _MOSTLY_ERROR:
            notes.warn(
                f"'{name}' does not look like a smooth trajectory over "
                f"'{marked.time.label}': me({name}) takes {min(fit.error_share, 1):.0%} of its "
                "variance around the mean curve to be error. If some of that is real, "
                f"its slope is inflated. Give the error's SD instead: me({name}, sd=...)."
            )
    shrinkage = calibrator.shrinkage
    if shrinkage is None:
        return
    k = int(shrinkage.reliability.argmin())
    name, reliability = calibrator.known[k].variable.label, shrinkage.reliability[k]
    if reliability <= 0:
        raise DataError(
            f"me({name}, sd={shrinkage.error_sd[k]:g}) is impossible: '{name}' itself has "
            f"an SD of {np.sqrt(shrinkage.residual_cov[k, k]):.3g} given the time and the "
            "other covariates, so all of it would be error. Check that sd= is an SD, not "
            "a variance, and in the units of the variable."
        )
    if not shrinkage.possible:
        raise DataError(
            "The error SDs of the me() terms are impossible together: their readings are "
            "more closely correlated than independent errors of that size allow. Check "
            "each sd=, or keep one of the terms."
        )
    if reliability < _UNRELIABLE:
        notes.warn(
            f"By its sd=, {1 - reliability:.0%} of the variance of '{name}' is error, so "
            "its slope is very sensitive to that SD, and the sandwich understates its "
            "uncertainty. Try other values, and se='bootstrap'."
        )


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
    _check_lone_subjects(design)


def _check_lone_subjects(design: Design) -> None:
    x, sample = design.fixed.values, design.sample
    own = sample.groups.cross_products(x @ whitener(x)) / len(x)
    left = batched.diagonal(batched.cholesky(batched.identity(x.shape[1]) - own)) ** 2
    if left.min() < 1e-10:
        assert sample.ids is not None
        column, subject = np.argwhere(left < 1e-10)[0]
        raise DataError(
            f"'{design.fixed.names[column]}' rests on the one subject "
            f"'{sample.ids[subject]}', so it has no standard error across subjects. "
            "Merge that level with another, or remove the term."
        )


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
    if extreme := int((overshoot > 0).sum()):
        notes.warn(
            f"The fitted mean of '{name}' is at the end of its range in "
            f"{count(extreme, 'row')}. If a covariate nearly separates the outcomes, its "
            "estimate and SE mean little."
        )


def review(fit: PqlEstimates, design: Design, notes: Notes) -> None:
    """Say what a reader of a converged fit should know."""
    subjects = len(design.sample.groups)
    if subjects < _FEW_SUBJECTS:
        notes.warn(
            f"Standard errors come from the variation between subjects, and with only "
            f"{subjects} they are rough."
        )
    if fit.singular:
        notes.add(
            "A variance of the subject effects is 0, or a correlation is 1 or -1. That "
            "is a valid fit, but a simpler random part may do."
        )
    if _is_attenuated(fit):
        notes.add(
            "Subjects differ widely, and PQL then pulls the estimates for a binary "
            "response toward 0. The intervals do not allow for that."
        )
    if fit.local is not None:
        _review_windows(fit.local, design.smooth_name, notes)
    if design.subject_curves and fit.problem.data.z.size:
        _review_slopes(fit.problem.data, design, notes)


def _is_attenuated(fit: PqlEstimates) -> bool:
    data = fit.problem.data
    if not data.family.is_binary or np.median(data.weights) > 1:
        return False
    z = np.hstack([data.z, np.ones((len(data.z), int(data.subject_curves)))])
    return bool(np.sum(fit.variances[0] * (z.T @ z)) / len(z) > _LARGE_VARIANCE)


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
