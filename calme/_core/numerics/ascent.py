"""Newton's method for a concave log-likelihood, in parameters of about unit scale."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from calme._core.arrays import Array

_ITERATIONS = 100
_HALVINGS = 40
_TOLERANCE = 1e-9
#: An information matrix is singular below this share of its size at the start.
_SINGULAR = 1e-11


class Point(Protocol):
    """A likelihood at some parameters."""

    @property
    def objective(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def information(self) -> Array: ...


P = TypeVar("P", bound=Point)


def maximise(at: Callable[[Array], P], start: Array) -> P | None:
    """The maximum; None if there is none, or no single one.

    The test is on the step, not on the rise. Where a parameter runs off to infinity the
    likelihood soon stops rising, but the steps do not shrink.
    """
    with np.errstate(all="ignore"):
        parameters, point, size = start, at(start), 0.0
        if not len(start):
            return point
        for _ in range(_ITERATIONS):
            information = point.information
            if not np.isfinite(information).all():
                return None
            values, vectors = np.linalg.eigh(information)
            size = size or max(values[-1], 1e-3)
            if values[0] <= _SINGULAR * size:
                return None
            step = vectors @ (vectors.T @ point.gradient / values)
            if (np.abs(step) <= _TOLERANCE * (1 + np.abs(parameters))).all():
                return at(parameters + step)
            least = point.objective - 1e-11 * (1 + abs(point.objective))
            for _ in range(_HALVINGS):
                point = at(parameters + step)
                if least <= point.objective < np.inf:
                    break
                step = step / 2
            else:
                return None
            parameters = parameters + step
    return None
