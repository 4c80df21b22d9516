"""Follow one root of a family of equations F(θ; t) = 0 from t = 0 to t = 1.

Estimating equations can have several roots, and can fade to zero as θ grows. So each
step must end near where it began, convergence is judged by Newton's step and never by
|F|, and det(-J) must stay positive: it changes sign where the root turns back.
"""

from collections.abc import Callable

import numpy as np

from calme._core.arrays import Array

#: (θ, t) -> F and its Jacobian J; both hold NaN where θ is not allowed.
Equations = Callable[[Array, float], tuple[Array, Array]]
#: (θ, another θ) -> whether the second is within one step of the first.
Nearness = Callable[[Array, Array], bool]

_LONGEST, _SHORTEST = 1 / 4, 1 / 1024
_ITERATIONS = 8
#: Newton's last step on the way and at the end. The error is about its square.
_ON_THE_WAY, _AT_THE_END = 1e-3, 1e-7


def follow_root(equations: Equations, start: Array, near: Nearness) -> Array | None:
    """The root at t = 1 that is joined to ``start``, the root at t = 0, if any is."""
    root, slope = start, np.zeros_like(start)
    t, step = 0.0, _LONGEST
    while t < 1:
        step = min(step, 1 - t)
        found = _correct(equations, t + step, root + step * slope, root, near)
        if found is None:
            step /= 2
            if step < _SHORTEST:
                return None
        else:
            root, slope, t = found, (found - root) / step, t + step
            step = min(2 * step, _LONGEST)
    return root


def _correct(
    equations: Equations, t: float, guess: Array, last: Array, near: Nearness
) -> Array | None:
    """Newton's method from ``guess``, given up once it strays from the ``last`` root."""
    tolerance = _AT_THE_END if t == 1 else _ON_THE_WAY
    for _ in range(_ITERATIONS):
        value, jacobian = equations(guess, t)
        if not np.isfinite(jacobian).all() or np.linalg.slogdet(-jacobian)[0] <= 0:
            return None
        change = np.linalg.solve(jacobian, value)
        guess = guess - change
        if not near(last, guess):
            return None
        if (np.abs(change) <= tolerance * (1 + np.abs(guess))).all():
            return guess
    return None
