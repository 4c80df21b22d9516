"""Warnings that rest on the estimates of `calme.vcm`."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.messages import Notes, count
from calme._vcm.covariance import RawCovariance
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.steps import Steps
from calme._vcm.time_groups import TimeGroups

#: The level of the spline's band that a local line must stay within.
_BAND_ALPHA = 0.01
#: A sandwich from fewer subjects than this, in effect, is not to be trusted.
_FEWEST_SUBJECTS = 4
#: Those who leave differ from those who stay if the test's p-value is below this,
_DROPOUT_ALPHA = 0.001
#: and that matters if they are more than this share of the subjects.
_FEW_DROPOUTS = 0.05


def check_support(
    covariance: RawCovariance, names: Sequence[str], notes: Notes
) -> None:
    """Warn of each curve that a handful of subjects decide."""
    for name, subjects in zip(names, covariance.subjects, strict=True):
        if subjects < _FEWEST_SUBJECTS:
            notes.warn(
                f"The curve of '{name}' rests on about {count(round(subjects), 'subject')}, "
                "so its standard errors are unreliable. Merge rare factor levels, or "
                "transform a predictor that has outliers."
            )


def check_dropout(
    residuals: Array, times: TimeGroups, design: Design, name: str, notes: Notes
) -> None:
    """Warn if subjects' last residuals differ from those of others at the same time.

    Each time is fitted to those who are left, so a selection on earlier errors stays in.
    """
    groups, subject = times.groups, design.sample.groups.codes[times.rows]
    last = np.zeros(len(design.sample.groups), dtype=np.intp)
    np.maximum.at(last, subject, groups.codes)
    if np.mean(last < len(groups) - 1) <= _FEW_DROPOUTS:
        return
    both = np.column_stack([last[subject] == groups.codes, residuals])
    leaves, errors = (both - groups.means(both)[groups.codes]).T
    sd = np.sqrt(groups.means(errors**2))[groups.codes]
    scores = np.bincount(subject, leaves * errors / np.where(sd > 0, sd, np.inf))
    if abs(scores.sum()) > -special.ndtri(_DROPOUT_ALPHA / 2) * np.linalg.norm(scores):
        notes.warn(
            f"Subjects tend to leave after a {'high' if scores.sum() > 0 else 'low'} "
            f"'{design.response.label}', given the predictors. Each time is fitted to "
            "those who remain, so the later part of the curves is biased. calme.lme "
            "allows for dropout that depends on earlier responses: let the predictors "
            f"interact with bs({name})."
        )


def check_local_lines(
    steps: Steps, limits: SplineLimits, names: Sequence[str], notes: Notes
) -> None:
    """Warn of each curve that is both smoother than the spline and outside its band."""
    spline, times = limits.smoother, limits.smoother.times
    low, high = limits.limits(times, spline.smooth(steps.raw, times), _BAND_ALPHA)[3:]
    lines = steps.at(times)
    outside = ((lines < low) | (lines > high)).sum(axis=1)
    outside[steps.smoother.edf >= spline.edf] = 0
    for term in np.flatnonzero(outside).tolist():
        notes.warn(
            f"The curve of '{names[term]}' is oversmoothed: at {outside[term]} of "
            f"{len(times)} times it lies further from the raw estimates than their "
            "precision allows, and its intervals may miss. Use smoother='spline', "
            "without time_bandwidth=."
        )
