"""Tests that a curve is zero, or constant, at all times.

They use the raw estimates, whose covariance owes nothing to a smoothing chosen from the
data. A test of every time at once would have little power, and more dimensions than the
subjects can support. So the estimates are first reduced to their cubic trend over time.
"""

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.inference.wald import WaldTest, contrast_test
from calme._vcm.covariance import RawCovariance, steady_variances

_MOST_TRENDS = 4


def curve_test(
    contrasts: Array, raw: Array, covariance: RawCovariance, *, constant: bool
) -> WaldTest:
    """Hotelling's test of (k, p) ``contrasts`` of the (p, T) ``raw`` estimates."""
    matrix, used = (
        covariance.of_contrasts(contrasts),
        np.abs(contrasts).max(axis=0) > 1e-8,
    )
    df, subjects = covariance.df[used].min(axis=0), covariance.subjects[used].min() - 1
    trends = int(
        np.clip(subjects / (2 * len(contrasts)), 2, min(_MOST_TRENDS, len(df)))
    )
    weights = _trends(covariance, matrix, df, trends)[int(constant) :]
    reduce = np.kron(np.eye(len(contrasts)), weights)
    spread = reduce @ matrix.reshape(reduce.shape[1], -1) @ reduce.T
    estimate, rank = reduce @ (contrasts @ raw).ravel(), len(reduce)
    text = "constant" if constant else "zero"
    chi2 = contrast_test(text, np.eye(rank), estimate, spread, None).statistic
    wishart = min(df.sum() / trends, subjects)
    denominator = wishart - rank + 1 if wishart >= rank else np.nan
    statistic = chi2 / rank * denominator / wishart
    p_value = special.fdtrc(rank, denominator, statistic)
    return WaldTest(text, float(statistic), rank, float(denominator), float(p_value))


def _trends(covariance: RawCovariance, matrix: Array, df: Array, number: int) -> Array:
    """Weights that give the level, and then each higher polynomial trend: (number, T).

    Times count by their precision, which a determinant measures in any coding.
    """
    times, blocks = covariance.times, np.einsum("ajbj->jab", matrix)
    sizes = np.exp(np.linalg.slogdet(blocks)[1] / len(matrix))
    root = steady_variances(times.time, sizes, 1 / times.subjects, df) ** -0.5
    position = (times.time - times.time.mean()) / np.ptp(times.time)
    basis = np.linalg.qr(root[:, None] * np.vander(position, number, increasing=True))[
        0
    ]
    return basis.T * root
