"""Adjust the p-values and intervals of a family of comparisons."""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.results.coefficients import critical_values

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "sidak", "none")


def adjusted(
    method: str, statistic: Array, df: Array, alpha: float
) -> tuple[Array, Array]:
    """The p-values of (k,) t statistics, and the SEs' multiples for joint intervals.

    Holm's method has no intervals of its own, and takes Bonferroni's.
    """
    k, size = len(statistic), np.abs(statistic)
    plain = 2 * special.stdtr(df, -size)
    if k <= 1 or method == "none":
        return plain, critical_values(alpha, df)
    if method == "sidak":
        return _sidak(plain, k), critical_values(float(_sidak(alpha, 1 / k)), df)
    widest = critical_values(alpha / k, df)
    if method == "bonferroni":
        return np.minimum(k * plain, 1), widest
    if method == "holm":
        order = np.argsort(plain)
        stepped = np.maximum.accumulate((k - np.arange(k)) * plain[order])
        return np.minimum(stepped, 1)[np.argsort(order)], widest
    tail = _tukey if method == "tukey" else _dunnett
    p_values = [tail(t, k, nu) for t, nu in zip(size, df, strict=True)]
    # The integral is good to about 1e-10, and far in the tail these bounds are better.
    p_value = np.clip(p_values, plain, np.minimum(k * plain, 1))
    return p_value, np.array([_quantile(tail, alpha, k, round(nu, 4)) for nu in df])


def _sidak(p: Array | float, k: float) -> Array:
    with np.errstate(divide="ignore"):
        return -np.expm1(k * np.log1p(-p))


def _tukey(t: float, k: int, df: float) -> float:
    """The chance that the largest of k pairwise comparisons exceeds ``t``."""
    from scipy.integrate import IntegrationWarning
    from scipy.stats import studentized_range

    means = (1 + np.sqrt(1 + 8 * k)) / 2
    # SciPy doubts its integral where the tail is all but 1, and yet has it right.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)
        return float(studentized_range.sf(t * np.sqrt(2), means, df))


def _dunnett(t: float, k: int, df: float) -> float:
    """The same for k comparisons with one level, as emmeans approximates it."""
    independent = _sidak(2 * special.stdtr(df, -t), k)
    return float(((k - 1) * _tukey(t, k, df) + independent) / k)


@cache
def _quantile(
    tail: Callable[[float, int, float], float], alpha: float, k: int, df: float
) -> float:
    from scipy.optimize import brentq

    low, high = (critical_values(a, np.array(df)) for a in (alpha, alpha / (2 * k)))
    return float(brentq(lambda t: tail(t, k, df) - alpha, low, high, xtol=1e-7))
