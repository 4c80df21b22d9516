"""Keep predictions to the range of the data."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.variables import Variable
from calme._core.messages import count, warn


def within(
    variable: Variable, frame: Frame, low: float, high: float, what: str
) -> Array:
    """The variable on new data, brought into the fitted range with a warning."""
    if not frame.sample.rows:
        return np.empty(0)
    values = variable.values(frame).astype(np.float64)
    outside = int(((values < low) | (values > high)).sum())
    if outside:
        warn(
            f"In {count(outside, 'row')}, '{variable.label}' lies outside the range "
            f"that was fitted, {low:g} to {high:g}. {what} at the nearer end are used "
            "there."
        )
    return values.clip(low, high)
