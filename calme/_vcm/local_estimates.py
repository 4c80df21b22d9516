"""Step 1 of `calme.vcm` by local-linear fits along the confounder, at each time.

GCV and the safeguards' ridge suit the local coefficients. But averaging those removes
their noise and not their bias, and so does smoothing over time. So the spline takes
*narrow* fits, whose bandwidth and ridge both shrink as the rows at each time grow.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.messages import Notes
from calme._core.progress import progress_bar
from calme._distortion import local_checks
from calme._distortion.confounded import Confounded
from calme._distortion.design import Distortion
from calme._distortion.local_linear import (
    LocalCoefficients,
    LocalLinear,
    LocalLinearFit,
    bandwidth_by_gcv,
)
from calme._vcm.covariance import Influences, unshrunk_residuals
from calme._vcm.raw_estimates import RawEstimates, slopes_along
from calme._vcm.time_groups import TimeGroups

#: By the rule, a window holds about this many rows for each coefficient, times √n.
_WINDOW_ROWS = 1.4
#: The ridge over the squared bandwidth. A row of the window weighs about 0.2.
_RIDGE = 0.04


def by_local_lines(
    data: Confounded,
    times: TimeGroups,
    distortion: Distortion,
    notes: Notes,
    *,
    bandwidth: float | None,
    safeguards: bool,
    narrow: bool,
    progress: bool | None,
) -> RawEstimates:
    usual = [LocalLinear.of(data, r, safeguards=safeguards) for r in times.members]
    if narrow:
        widths = [bandwidth] if bandwidth else _rule(data.u[times.rows], usual)
    else:
        widths = [bandwidth or bandwidth_by_gcv(usual)]
    for chosen in widths:
        samples = [_with_light_ridge(s, chosen) for s in usual] if narrow else usual
        fits = _fits(samples, chosen, progress)
        if not any(fit.undetermined for fit in fits):
            break
    source = "" if bandwidth else ", by rule" if narrow else ", by GCV"
    local_checks.report_singular(fits, distortion, notes, safeguards=safeguards)
    place = np.empty(len(data.y), dtype=np.intp)
    place[times.rows] = np.arange(len(times.rows))
    places = [place[sample.rows] for sample in samples]
    return RawEstimates(
        description="local-linear fits at each time, averaged "
        f"(bandwidth {chosen:.3g}{source})",
        coefficients=np.transpose([fit.coefficients for fit in fits]),
        influences=_local_influences(samples, fits, places),
        replicate=partial(_local_replicate, samples, places, chosen),
        slopes=np.transpose(
            [slopes_along(fit.local.u, fit.local.values) for fit in fits]
        ),
        bandwidth=chosen,
        local=partial(_local_coefficients, usual, bandwidth),
    )


def _fits(
    samples: Sequence[LocalLinear], bandwidth: float, progress: bool | None
) -> list[LocalLinearFit]:
    fits = []
    with progress_bar("Raw estimates", len(samples), "time", progress) as bar:
        for sample in samples:
            fits.append(sample.fit(bandwidth))
            bar.update()
    return fits


def _rule(u: Array, samples: Sequence[LocalLinear]) -> list[float]:
    """The narrow bandwidth; then, for a rare level, its doubles to half the range."""
    rows, p = len(u) / len(samples), samples[0].data.x.shape[1]
    quartile_range, widest = np.ptp(np.quantile(u, [0.25, 0.75])), np.ptp(u) / 2
    next_value = 1.5 * np.median(np.diff(np.unique(u)))
    width = max(_WINDOW_ROWS * p * quartile_range / np.sqrt(rows), next_value)
    doubles = width * 2 ** np.arange(np.log2(widest / width))
    return [*doubles.tolist(), float(widest)]


def _with_light_ridge(sample: LocalLinear, bandwidth: float) -> LocalLinear:
    """A ridge on the predictors' slopes that only steadies a nearly singular window."""
    x = sample.problem.x - sample.problem.x.mean(axis=0)
    width = min(bandwidth / sample.u_scale, np.ptp(sample.position))
    return replace(sample, penalty=_RIDGE * width**2 * x.T @ x / len(x))


def _local_influences(
    samples: Sequence[LocalLinear],
    fits: Sequence[LocalLinearFit],
    places: Sequence[Array],
) -> Influences:
    """A row moves the fits around it, and has a share of its own in their average."""
    residuals = np.empty(sum(map(len, places)))
    weights, in_average = np.empty((2, len(fits[0].weights), len(residuals)))
    for sample, fit, place in zip(samples, fits, places, strict=True):
        local, data = fit.local.values, sample.data
        left = data.y - (data.x.T * local).sum(axis=0)
        residuals[place] = unshrunk_residuals(left, fit.leverage)
        weights[:, place], in_average[:, place] = fit.weights, fit.sampling
    leverage = np.array([fit.leverage.mean() for fit in fits])
    return Influences(
        weights=weights, residuals=residuals, leverage=leverage, in_average=in_average
    )


def _local_coefficients(
    samples: Sequence[LocalLinear], bandwidth: float | None
) -> list[LocalCoefficients]:
    """These are not averaged, so by default they take the bandwidth that predicts best."""
    chosen = bandwidth or bandwidth_by_gcv(samples)
    return [fit.local for fit in _fits(samples, chosen, None)]


def _local_replicate(
    samples: Sequence[LocalLinear],
    places: Sequence[Array],
    bandwidth: float,
    counts: Array,
) -> tuple[Array, Array]:
    results = [
        sample.replicate(bandwidth, counts.take(place, axis=1))
        for sample, place in zip(samples, places, strict=True)
    ]
    coefficients, singular = zip(*results, strict=True)
    return np.stack(coefficients, axis=2), np.sum(singular, axis=0)
