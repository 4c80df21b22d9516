"""Tests of what every correction assumes of a marker's errors, from its residuals."""

from typing import NamedTuple

import numpy as np

from calme._core.arrays import Array
from calme._core.messages import Notes
from calme._trajectories.least_squares import Trajectories
from calme._trajectories.readings import MarkerReadings
from calme._trajectories.visits import MarkerSet

_BEYOND_CHANCE = 3.0
#: Five visits whose errors correlate by 0.5 give a serial departure of only 0.07.
_NOTICEABLE = 0.03


class Departure(NamedTuple):
    """How large a departure is, and its z statistic over subjects."""

    size: float
    z: float

    def exceeds(self, size: float) -> bool:
        return abs(self.size) > size and abs(self.z) > _BEYOND_CHANCE


def warn_of_misfit(
    markers: MarkerSet,
    notes: Notes,
    *,
    most_bend: float,
    most_spread: float,
    serial_warns: bool,
) -> None:
    """Warn of each marker's first departure that is larger than its model can bear.

    A bend also looks like the other two, so it comes first.
    """
    for label, readings in zip(markers.labels, markers.readings, strict=True):
        if bend(readings).exceeds(most_bend):
            notes.warn(
                f"'{label}' bends away from its trajectory in the same way for most "
                "subjects. The bend counts as error, so the correction is too large. Add a "
                "term to longitudinal=, such as the square of time; see plot('residuals')."
            )
        elif unequal_variance(readings).exceeds(most_spread):
            notes.warn(
                f"The error of '{label}' changes with its level, and the correction takes "
                "it to be the same for all, which biases the coefficients. Transform the "
                "marker, as with log(), and look for outliers in plot('residuals')."
            )
        elif (serial := serial_correlation(readings)).exceeds(
            _NOTICEABLE
        ) and serial.size > 0:
            (notes.warn if serial_warns else notes.add)(
                f"Neighbouring residuals of '{label}' are correlated, so the trajectory "
                "misses slow changes, and the correction may be too small. Compare a more "
                "flexible trajectory in longitudinal=, or visits that lie further apart."
            )


def bend(readings: MarkerReadings) -> Departure:
    """The next power of time, shared by all subjects. Its size is in SDs of the marker."""
    lines, time = readings.lines, readings.time
    if not np.ptp(time) > 0:
        return Departure(0, 0)
    power = ((time - time.mean()) / time.std()) ** len(lines.features)
    left = Trajectories.fit(readings.design, power, readings.groups).residuals
    if left @ left < 1e-12 * (power @ power):
        return Departure(0, 0)
    slope, z = _through_origin(readings, left, lines.residuals)
    lacking = (
        power - readings.design @ np.linalg.lstsq(readings.design, power, rcond=None)[0]
    )
    return Departure(float(abs(slope) * lacking.std() / readings.w.std()), abs(z))


def serial_correlation(readings: MarkerReadings) -> Departure:
    """The mean product of neighbouring residuals, beyond its expectation, over σ²."""
    lines, design, subject = readings.lines, readings.design, readings.subject
    follows = (subject[1:] == subject[:-1]) & (lines.df_resid[subject[1:]] > 1)
    # Readings at one time, or without times, are in the order of their values.
    follows &= ~np.isin(
        subject[1:], subject[1:][follows & ~(np.diff(readings.time) > 0)]
    )
    inverse = lines.inverse_gram.take(subject[1:], axis=-1)
    hat = np.einsum("ri,ijr,rj->r", design[1:], inverse, design[:-1])
    products = np.append(0, follows * lines.residuals[1:] * lines.residuals[:-1])
    # Each subject's own variance keeps unequal ones from looking like correlation.
    own = (lines.rss / np.maximum(lines.df_resid, 1))[subject]
    excess = products + np.append(0, follows * hat) * own
    weights = np.append(0.0, follows)
    slope, z = _through_origin(readings, weights, excess)
    return Departure(slope / lines.error_variance, z)


def unequal_variance(readings: MarkerReadings) -> Departure:
    """The rise in the error variance, as a share of it, for each SD of a subject's mean."""
    lines, groups = readings.lines, readings.groups
    weights, level = (
        lines.df_resid,
        groups.sums(readings.w) / np.maximum(groups.sizes, 1),
    )
    level = level - np.average(level, weights=weights)
    level /= np.sqrt(np.average(level**2, weights=weights)) + 1e-300
    size = level @ lines.rss / lines.error_variance / weights.sum()
    # The test is on SDs: a few large variances would swamp its own error.
    spreads = np.sqrt(lines.rss.clip(0) * weights)
    terms = level * (spreads - weights * spreads.sum() / weights.sum())
    return Departure(float(size), float(terms.sum() / (np.linalg.norm(terms) + 1e-300)))


def _through_origin(
    readings: MarkerReadings, x: Array, y: Array
) -> tuple[float, float]:
    """The slope of y on x, and its z from the subjects' sums of products."""
    terms = readings.groups.sums(x * y)
    if not terms.any():
        return 0.0, 0.0
    return float(terms.sum() / (x @ x)), float(terms.sum() / np.linalg.norm(terms))
