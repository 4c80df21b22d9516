"""Maximum likelihood for a canonical GLM, and the reason when there is no maximum.

It starts every estimator and every bootstrap replicate, where a call to statsmodels
would cost more than the rest of the fit.
"""

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family

_ITERATIONS = 60
_TOLERANCE = 1e-8
#: An information matrix with a smaller ratio of eigenvalues is singular.
_SINGULAR = 1e-12


def fit_glm(family: Family, y: Array, columns: Array) -> Array | None:
    """The coefficients of the (k, n) ``columns``; None if no maximum exists: (k,)."""
    beta = np.zeros(len(columns))
    if family.is_count:
        root = np.sqrt(y + 0.5)
        beta = np.linalg.lstsq((columns * root).T, root * np.log(y + 0.5), rcond=None)[
            0
        ]
    for _ in range(_ITERATIONS):
        mean, variance = family.moments(beta @ columns)
        information = (columns * variance) @ columns.T
        if not np.isfinite(information).all():
            beta = beta / 2
            continue
        values, vectors = np.linalg.eigh(information)
        if values[0] <= _SINGULAR * values[-1]:
            return None
        step = vectors @ (vectors.T @ (columns @ (y - mean)) / values)
        small = (np.abs(step) <= _TOLERANCE * (1 + np.abs(beta))).all()
        if small or family.has_scale:
            return beta + step
        beta = _uphill(family, y, columns, beta, step)
    return None


def is_separated(family: Family, y: Array, columns: Array) -> bool:
    """Whether the likelihood rises for ever along some combination of ``columns``.

    That is a linear program: move no subject's predictor away from its
    endpoint, and some toward it. A positive count's predictor may not move at all.
    """
    from scipy import optimize

    if family.has_scale:
        return False
    toward = (
        np.linalg.qr(columns.T)[0] * np.where(y > 0, 1, -1)[:, None] * len(y) ** 0.5
    )
    fixed = (y > 0) & family.is_count
    best = optimize.linprog(
        -toward[~fixed].sum(axis=0),
        A_ub=np.vstack([-toward, toward[fixed]]),
        b_ub=np.zeros(len(y) + fixed.sum()),
        bounds=(-1, 1),
    )
    return bool(best.success and best.fun < -1e-4)


def _uphill(
    family: Family, y: Array, columns: Array, beta: Array, step: Array
) -> Array:
    """Halve ``step`` until the likelihood does not fall."""
    least = _log_likelihood(family, y, beta @ columns)
    least -= 1e-10 * abs(least)
    for _ in range(_ITERATIONS):
        if _log_likelihood(family, y, (beta + step) @ columns) >= least:
            break
        step = step / 2
    return beta + step


def _log_likelihood(family: Family, y: Array, eta: Array) -> float:
    return float(y @ eta - family.cumulant(eta).sum())
