"""Step 1 of `calme.vcm`, in three ways. Each checks its fit, and returns `RawEstimates`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.messages import Notes
from calme._distortion import checks as distortion_checks
from calme._distortion import local_checks
from calme._distortion.confounded import Confounded, product_over
from calme._distortion.curves import Curves
from calme._distortion.design import Distortion
from calme._distortion.local_linear import (
    LocalCoefficients,
    LocalLinear,
    LocalLinearFit,
    bandwidth_by_gcv,
)
from calme._distortion.restored import check_curves
from calme._vcm.covariance import Influences, unshrunk_residuals
from calme._vcm.direct import Restorer
from calme._vcm.direct_influence import curve_influences
from calme._vcm.least_squares import LeastSquaresByTime
from calme._vcm.time_groups import TimeGroups

#: From (r, n) counts to (r, p, T) estimates, and (r,) numbers of singular fits.
Replicator = Callable[[Array], tuple[Array, Array]]

#: By the rule, a window holds about this many rows for each coefficient, times √n.
_WINDOW_ROWS = 1.4


@dataclass(frozen=True, eq=False, kw_only=True)
class RawEstimates:
    """The estimates of p coefficients at T times, from n rows in the order of time."""

    description: str
    coefficients: Array  #: (p, T)
    influences: Influences
    replicate: Replicator
    #: (p, T) how fast the observed coefficients change along a numeric confounder
    slopes: Array | None = None
    bandwidth: float | None = None
    #: Gives each time's coefficients along the confounder, for predictions.
    local: Callable[[], list[LocalCoefficients]] | None = None
    curves: Curves | None = None


def by_least_squares(design: Design, times: TimeGroups) -> RawEstimates:
    x, y = design.fixed.values[times.rows], design.y[times.rows]
    fits = LeastSquaresByTime.of(x, y, times.groups)
    return RawEstimates(
        description="least squares at each time",
        coefficients=fits.coefficients,
        influences=fits.influences(),
        replicate=partial(fits.refit, x.T[None], y[None]),
    )


def by_local_lines(
    data: Confounded,
    times: TimeGroups,
    distortion: Distortion,
    notes: Notes,
    *,
    bandwidth: float | None,
    safeguards: bool,
    narrow: bool,
) -> RawEstimates:
    """Without a ``bandwidth``, it is set by `_narrow_fits` if ``narrow``, or by GCV."""
    samples = [LocalLinear.of(data, r, safeguards=safeguards) for r in times.members]
    if bandwidth is None and narrow:
        (chosen, fits), source = _narrow_fits(samples, data.u[times.rows]), ", by rule"
    else:
        chosen = bandwidth or bandwidth_by_gcv(samples)
        fits, source = [s.fit(chosen) for s in samples], "" if bandwidth else ", by GCV"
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
        slopes=np.transpose([_slopes(fit.local.u, fit.local.values) for fit in fits]),
        bandwidth=chosen,
        local=partial(_local_coefficients, samples, bandwidth),
    )


def _narrow_fits(
    samples: Sequence[LocalLinear], u: Array
) -> tuple[float, list[LocalLinearFit]]:
    """A bandwidth that shrinks with the rows at each time, and the fits that it gives.

    GCV suits the local coefficients. Averaging them removes noise but not bias, and so
    does smoothing over time, so narrower windows suit the curves. They are doubled, up
    to half the confounder's range, while a rare level leaves any of them singular.
    """
    rows, p = len(u) / len(samples), samples[0].data.x.shape[1]
    quartile_range, widest = np.ptp(np.quantile(u, [0.25, 0.75])), np.ptp(u) / 2
    next_value = 1.5 * np.median(np.diff(np.unique(u)))
    width = max(_WINDOW_ROWS * p * quartile_range / np.sqrt(rows), next_value)
    while True:
        width = min(width, widest)
        fits = [sample.fit(width) for sample in samples]
        if width == widest or not any(fit.undetermined for fit in fits):
            return float(width), fits
        width *= 2


def _local_influences(
    samples: Sequence[LocalLinear],
    fits: Sequence[LocalLinearFit],
    places: Sequence[Array],
) -> Influences:
    """A row moves the fits around it, and has a share of its own in their average."""
    weights, own_time = np.empty((2, len(fits[0].weights), sum(map(len, places))))
    for sample, fit, place in zip(samples, fits, places, strict=True):
        local, data = fit.local.values, sample.data
        residuals = data.y - (data.x.T * local).sum(axis=0)
        in_average = fit.shares * (local - fit.coefficients[:, None])
        in_average -= in_average.mean(axis=1, keepdims=True)
        in_fits = fit.weights * unshrunk_residuals(residuals, fit.leverage)
        weights[:, place], own_time[:, place] = fit.weights, in_fits + in_average
    return Influences(weights=weights, own_time=own_time)


def _local_coefficients(
    samples: Sequence[LocalLinear], bandwidth: float | None
) -> list[LocalCoefficients]:
    """These are not averaged, so by default they take the bandwidth that predicts best."""
    chosen = bandwidth or bandwidth_by_gcv(samples)
    return [sample.fit(chosen).local for sample in samples]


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


def by_curves(
    data: Confounded,
    times: TimeGroups,
    design: Design,
    distortion: Distortion,
    notes: Notes,
    *,
    bandwidth: float | None,
) -> RawEstimates:
    with np.errstate(all="ignore"):  # what goes wrong leaves NaN, and is refused below
        restorer = Restorer.of(data, times, bandwidth)
        rows = restorer.data
        observed = LeastSquaresByTime.of(rows.x, rows.y, times.groups)
        restoration = restorer.restore(observed, np.ones((1, len(rows.y))))
    if not np.isfinite(restoration.coefficients).all() or restoration.singular.any():
        raise distortion_checks.unrestorable(distortion, "local")
    curves = restoration.curves
    check_curves(curves, rows.u, design, distortion, notes.warn)
    fits = LeastSquaresByTime.of(
        curves.restore(rows.x, rows.in_x, rows.u)[0].T,
        rows.y / curves.psi(rows.u)[0],
        times.groups,
    )
    shared = curve_influences(
        restorer, curves, fits, categorical=distortion.categorical
    )
    return RawEstimates(
        description="direct: least squares at each time, with the distortions divided out"
        + _describe_bandwidths(restorer, chosen=bandwidth is None),
        coefficients=fits.coefficients,
        influences=fits.influences(shared),
        replicate=partial(_restored_replicate, restorer, fits),
        slopes=None if distortion.categorical else _curve_slopes(curves, rows, fits),
        curves=curves,
    )


def _curve_slopes(curves: Curves, data: Confounded, fits: LeastSquaresByTime) -> Array:
    ratios = curves.psi(data.u) / product_over(curves.phi(data.u)[0], data.in_x)
    return _slopes(data.u, ratios)[:, None] * fits.coefficients


def _slopes(u: Array, values: Array) -> Array:
    """The least-squares slopes of (p, n) ``values`` on ``u``: (p,)."""
    centred = u - u.mean()
    return values @ centred / (centred @ centred)


def _restored_replicate(
    restorer: Restorer, fits: LeastSquaresByTime, counts: Array
) -> tuple[Array, Array]:
    restoration = restorer.restore(fits, counts)
    return restoration.coefficients, restoration.singular


def _describe_bandwidths(restorer: Restorer, *, chosen: bool) -> str:
    used = [s for s in restorer.smoothers if s.data.response_distorted]
    if restorer.data.levels is not None or not used:
        return ""
    widths = ", ".join(f"{np.min(smoother.bandwidth):.3g}" for smoother in used)
    return f" (bandwidths {widths}{', by cross-validation' * chosen})"
