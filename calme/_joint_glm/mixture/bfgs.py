"""Maximise by BFGS, from a given inverse curvature.

SciPy's BFGS takes only a positive definite one. A profile likelihood starts from a
singular one, which holds a linear combination of the parameters where it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calme._core.arrays import Array

#: From the parameters to the function's value, which may be NaN, and its gradient.
Objective = Callable[[Array], tuple[float, Array]]

_ITERATIONS, _HALVINGS = 1000, 40
#: Twice the gain that the next step predicts, at which the search ends.
_CONVERGED = 1e-7
#: The same, where rounding error leaves no step that gains.
_STALLED = 1e-3
_SUFFICIENT_GAIN = 1e-4


class BfgsMaximum(NamedTuple):
    """Where a search ended."""

    point: Array
    value: float
    gradient: Array
    inverse_curvature: Array


def maximise(
    objective: Objective, start: Array, inverse: Array, tolerance: float = _CONVERGED
) -> BfgsMaximum | None:
    """The maximum uphill of ``start``, or None. No step leaves the span of ``inverse``."""
    point, (value, gradient) = start, objective(start)
    if not np.isfinite(value):
        return None
    for _ in range(_ITERATIONS):
        step = inverse @ gradient
        predicted = gradient @ step
        if predicted < tolerance:
            return BfgsMaximum(point, value, gradient, inverse)
        # The parameters are standardised, so a move of several units is too far to trust.
        step = step / max(1, np.abs(step).max() / (2 + np.abs(point).max()))
        for _ in range(_HALVINGS):
            new_value, new_gradient = objective(point + step)
            if new_value >= value + _SUFFICIENT_GAIN * (gradient @ step):
                break
            step = step / 2
        else:
            stalled = BfgsMaximum(point, value, gradient, inverse)
            return stalled if predicted < _STALLED else None
        inverse = _updated(inverse, step, gradient - new_gradient)
        point, value, gradient = point + step, new_value, new_gradient
    return None


def _updated(inverse: Array, step: Array, fall: Array) -> Array:
    """The BFGS update, given the ``fall`` in the gradient over the ``step``."""
    curvature = step @ fall
    if curvature <= 0:
        # The function curves upward here, so the next step along this line can be longer.
        length = step @ np.linalg.lstsq(inverse, step, rcond=1e-12)[0]
        return inverse + np.outer(step, step) / length
    moved = inverse @ fall
    half = np.outer(step, (1 + fall @ moved / curvature) / 2 * step - moved)
    return inverse + (half + half.T) / curvature
