"""Refuse a calibration that is impossible, and warn of one that the data contradict."""

from collections.abc import Sequence

import numpy as np

from calme._calibration.reading_fit import ReadingFit
from calme._calibration.readings import replicate_values
from calme._calibration.trajectory import Trajectory
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import DataError
from calme._core.formula.markers import Mismeasured
from calme._core.inference.sandwich import design_sandwich
from calme._core.messages import Notes, count, listing

#: Above this share of error, a covariate does not look like a smooth trajectory.
_MOSTLY_ERROR = 0.6
#: Below this reliability, calibration multiplies a slope by more than five.
_UNRELIABLE = 0.2
#: The slope divides by the true variance, so that must be this many SEs from zero.
_LEAST_VARIANCE = 3.0
#: A statistic of this many SEs contradicts an assumption.
CONTRADICTION = 3.3
#: With fewer degrees of freedom, replicates tell the error's size too roughly.
_FEW_REPLICATES = 10
#: A systematic difference between replicates matters above this share of its SD.
_DRIFT = 0.2
#: A correlation with the size of a row's error matters above this.
_LINKED = 0.2


def check_trajectory(marked: Mismeasured, fit: Trajectory, notes: Notes) -> None:
    assert marked.time is not None
    name = marked.variable.label
    if fit.error_share > _MOSTLY_ERROR:
        notes.warn(
            f"'{name}' does not look like a smooth trajectory over "
            f"'{marked.time.label}': me({name}) takes {min(fit.error_share, 1):.0%} of its "
            "variance around the mean curve to be error. If some of that is real, "
            f"its slope is inflated. Give the error's SD instead: me({name}, sd=...)."
        )


def check_replicates(
    design: Design, terms: Sequence[Mismeasured], notes: Notes
) -> None:
    for marked in terms:
        if not marked.replicates:
            continue
        names = [reading.label for reading in marked.replicates]
        values = replicate_values(marked, design.frame)
        cure = f"give the error's SD instead: me({names[0]}, sd=...)."
        if np.isfinite(values).sum(axis=0).max() < 2:
            raise DataError(
                f"No row has two of the readings {listing(names)}, so nothing tells the "
                f"size of their error. Check the columns, or {cure}"
            )
        if (np.nanmax(values, axis=0) == np.nanmin(values, axis=0)).all():
            raise DataError(
                f"The readings {listing(names)} are equal in every row, so they are "
                f"copies and not replicates. Check the columns, or {cure}"
            )
        for later, name in zip(values[1:], names[1:], strict=True):
            _check_drift(later - values[0], names[0], name, design, notes)


def check_shrinkage(fit: ReadingFit, design: Design, notes: Notes) -> None:
    variances = np.diag(fit.model.total)
    if not variances.min() > 0:
        raise _all_error(fit, int(variances.argmin()))
    if not fit.model.is_possible:
        raise DataError(
            "The error SDs of the me() terms are impossible together: their readings are "
            "more closely correlated than errors of that size allow. Check each sd=, or "
            "keep one of the terms."
        )
    for k, marked in enumerate(fit.terms):
        _check_precision(fit, k, design, notes)
        _check_within(fit, k, design, notes)
        if marked.sd_column is not None:
            _check_independent_sd(fit, k, notes)
        if marked.replicates:
            _check_who_is_repeated(fit, k, design, notes)


def _check_drift(
    differences: Array, first: str, later: str, design: Design, notes: Notes
) -> None:
    both = np.isfinite(differences)
    if both.sum() < _FEW_REPLICATES:
        return
    mean, spread = differences[both].mean(), differences[both].std()
    moves = np.where(both, differences - mean, 0) / both.sum()
    if abs(mean) > max(CONTRADICTION * _standard_error(moves, design), _DRIFT * spread):
        notes.warn(
            f"The reading '{later}' is on average {abs(mean):.3g} "
            f"{'above' if mean > 0 else 'below'} '{first}', so they are not replicates "
            "of one value, and the correction is off. If the readings drift, subtract "
            "that difference first. If only high or low readings were repeated, give "
            f"the error's SD from elsewhere: me({first}, sd=...)."
        )


def _all_error(fit: ReadingFit, k: int) -> DataError:
    marked = fit.terms[k]
    name = marked.variable.label
    error = np.average(fit.error_variances[k], weights=fit.weights)
    spread = np.sqrt(max(fit.model.total[k, k] + error, 0))
    if marked.replicates:
        return DataError(
            f"The replicates of me({name}) differ within rows as much as between them, "
            "given the other covariates, so all of their variance is error. Check that "
            "they are readings of one value, in the same units."
        )
    given = marked.sd_column.label if marked.sd_column else f"{marked.sd:g}"
    return DataError(
        f"me({name}, sd={given}) is impossible: '{name}' itself has an SD of "
        f"{spread:.3g} given the other covariates, so all of it would be error. Check "
        "that sd= is an SD, not a variance, and in the units of the variable."
    )


def _check_precision(fit: ReadingFit, k: int, design: Design, notes: Notes) -> None:
    """The slope is a ratio, whose Wald interval fails if the divisor may be near zero."""
    marked, reliability = fit.terms[k], fit.reliability[k]
    name, error = marked.variable.label, 1 - reliability
    df = round(fit.readings.df[k, k].sum())
    if marked.replicates and df < _FEW_REPLICATES:
        notes.warn(
            f"The size of the error of '{name}' rests on {count(df, 'repeated reading')}, "
            "so its slope is rough, and its interval too short. Repeat more readings, or "
            f"give the error's SD: me({name}, sd=...)."
        )
    # Only the part of the variance's error that moves the reliability counts.
    uncertainty = error * _standard_error(fit.influences.total[k, k], design)
    if (
        reliability < _UNRELIABLE
        or fit.model.total[k, k] < _LEAST_VARIANCE * uncertainty
    ):
        source = "replicates" if marked.replicates else "sd="
        notes.warn(
            f"By its {source}, {error:.0%} of the variance of '{name}' is error, which "
            "leaves too little to estimate its slope well: that is very sensitive to the "
            "error's size, and its interval is lopsided. Use se='bootstrap' with "
            "conf_int(method='percentile'), and try other values of sd=."
        )


def _check_within(fit: ReadingFit, k: int, design: Design, notes: Notes) -> None:
    within, name = fit.model.within[k, k], fit.terms[k].variable.label
    error = np.average(fit.error_variances[k], weights=fit.weights)
    noise = _standard_error(fit.influences.within[k, k], design)
    if -within > max(CONTRADICTION * noise, error / 10):
        notes.warn(
            f"'{name}' has an SD of {np.sqrt(max(within + error, 0)):.3g} within "
            f"subjects, less than the {np.sqrt(error):.3g} of its error alone. Either "
            "that is too large, or a subject's rows share some error, as when a reading "
            "is carried forward. Check sd=, or keep the rows with a reading of their own."
        )


def _check_independent_sd(fit: ReadingFit, k: int, notes: Notes) -> None:
    marked, variances = fit.terms[k], fit.error_variances[k]
    assert marked.sd_column is not None
    if linked := _link(fit, fit.residuals[k], np.sqrt(variances)):
        name, sd = marked.variable.label, marked.sd_column.label
        notes.warn(
            f"The error SD '{sd}' goes with the reading '{name}' (correlation "
            f"{linked:.2f}), but shrinking each row by its own SD assumes that it does "
            f"not. Give one SD for all rows, sd={np.sqrt(variances.mean()):.3g}, or, if "
            f"the error is a share of the value, use me(log({name}), sd=...)."
        )


def _check_who_is_repeated(
    fit: ReadingFit, k: int, design: Design, notes: Notes
) -> None:
    outcome = design.y if design.survival is None else design.survival.event
    if linked := _link(fit, outcome, -fit.error_variances[k]):
        name, sd = fit.terms[k].variable.label, np.sqrt(fit.model.error[k, k])
        notes.warn(
            f"The number of readings of '{name}' goes with the outcome (correlation "
            f"{linked:.2f}). If the outcome decided who was read again, shrinking each "
            f"row by its own number biases the slope. Use one reading: me({name}, "
            f"sd={sd:.3g})."
        )


def _link(fit: ReadingFit, left: Array, right: Array) -> float:
    """The correlation of (rows,) values given the covariates, if it matters; otherwise 0."""
    covariates, pair = fit.equations.covariates, np.array([left, right], dtype=float)
    residuals = pair - (pair @ covariates.T / len(left)) @ covariates
    if (residuals.std(axis=1) <= 1e-9 * np.abs(pair).max(axis=1)).any():
        return 0.0
    correlation = float(np.corrcoef(residuals)[0, 1])
    least = max(_LINKED, CONTRADICTION / np.sqrt(len(fit.readings.groups)))
    return correlation if abs(correlation) > least else 0.0


def _standard_error(influences: Array, design: Design) -> float:
    return float(np.sqrt(design_sandwich(influences[None], design)[0, 0]))
