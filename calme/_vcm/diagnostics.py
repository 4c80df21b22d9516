"""Warnings that rest on the estimates of `calme.vcm`."""

from collections.abc import Sequence

import numpy as np

from calme._core.messages import Notes, count
from calme._vcm.covariance import RawCovariance
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.steps import Steps

#: The level of the spline's band that a local line must stay within.
_BAND_ALPHA = 0.01
#: A sandwich from fewer subjects than this, in effect, is not to be trusted.
_FEWEST_SUBJECTS = 4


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
