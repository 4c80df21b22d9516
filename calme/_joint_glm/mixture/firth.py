"""Firth's (1993) penalty for a logistic regression: half the log of its information."""

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._joint_glm.mixture.bfgs import maximise


def firth_penalty(columns: Array, beta: Array) -> tuple[float, Array]:
    """The penalty for the (k, n) ``columns``, and its gradient."""
    eta = beta @ columns
    mean = special.expit(eta)
    weighted = columns * (mean * special.expit(-eta))
    information = weighted @ columns.T
    sign, log_determinant = np.linalg.slogdet(information)
    if not sign > 0:
        return np.nan, np.full(len(beta), np.nan)
    leverage = np.einsum("kn,kn->n", np.linalg.inv(information) @ columns, weighted)
    return log_determinant / 2, columns @ (leverage * (0.5 - mean))


def firth_logistic(y: Array, columns: Array) -> Array | None:
    """The penalised estimate, which is finite even under separation: (k,)."""

    def objective(beta: Array) -> tuple[float, Array]:
        eta, (penalty, slope) = beta @ columns, firth_penalty(columns, beta)
        value = y @ eta - np.logaddexp(0, eta).sum() + penalty
        return value, columns @ (y - special.expit(eta)) + slope

    inverse = 4 * np.linalg.pinv(columns @ columns.T, hermitian=True)
    found = maximise(objective, np.zeros(len(columns)), inverse)
    return None if found is None else found.point
