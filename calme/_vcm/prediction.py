"""Confidence and prediction intervals of `calme.vcm`, on the undistorted scale."""

import numpy as np

from calme._core.arrays import Array
from calme._core.results.coefficients import critical_values
from calme._vcm.covariance import steady_variances
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.steps import Steps


def interval_columns(
    steps: Steps,
    limits: SplineLimits,
    x: Array,
    times: Array,
    alpha: float,
    residuals: Array | None,
) -> dict[str, Array]:
    """For (n, p) ``x``: the mean response, or with the fit's ``residuals`` a new one."""
    estimate = (x.T * steps.at(times)).sum(axis=0)
    variance, df = limits.of_sums(x, times)
    if residuals is not None:
        variance += _error_variance(steps, residuals, times)
    margin = critical_values(alpha, df) * np.sqrt(variance)
    return {
        "estimate": estimate,
        "std_error": np.sqrt(variance),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


def _error_variance(steps: Steps, residuals: Array, at: Array) -> Array:
    """The mean square of (rows,) ``residuals``, smoothed over time: (points,)."""
    times = steps.covariance.times
    used = steps.smoother.edf.sum() / len(times)
    squares = times.groups.sums(residuals[times.rows] ** 2) / (
        times.groups.sizes - used
    )
    smooth = steady_variances(
        times.time, squares, np.ones(len(times)), times.subjects - used
    )
    return np.interp(at, times.time, smooth)
