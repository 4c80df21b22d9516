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
from calme._distortion.confounded import Confounded
from calme._distortion.curves import Curves
from calme._distortion.design import Distortion
from calme._distortion.local_linear import (
    LocalCoefficients,
    LocalLinear,
    bandwidth_by_gcv,
)
from calme._distortion.restored import check_curves
from calme._vcm.direct import Restorer
from calme._vcm.least_squares import LeastSquaresByTime
from calme._vcm.time_groups import TimeGroups


@dataclass(frozen=True, eq=False)
class RawEstimates:
    """The estimates of p coefficients at T times, from n rows in the order of time."""

    description: str
    coefficients: Array  #: (p, T)
    variance_factors: Array  #: (p, T) their variances over that of the errors
    #: From (r, n) counts to (r, p, T) estimates, and (r,) numbers of singular fits.
    replicate: Callable[[Array], tuple[Array, Array]]
    bandwidth: float | None = None
    local: tuple[LocalCoefficients, ...] | None = None
    curves: Curves | None = None


def by_least_squares(design: Design, times: TimeGroups) -> RawEstimates:
    x, y = design.fixed.values[times.rows], design.y[times.rows]
    fits = LeastSquaresByTime.of(x, y, times.groups)
    return RawEstimates(
        "least squares at each time",
        fits.coefficients,
        fits.variance_factors,
        partial(fits.refit, x.T[None], y[None]),
    )


def by_local_lines(
    data: Confounded,
    times: TimeGroups,
    distortion: Distortion,
    notes: Notes,
    *,
    bandwidth: float | None,
    safeguards: bool,
) -> RawEstimates:
    samples = [LocalLinear.of(data, r, safeguards=safeguards) for r in times.members]
    chosen = bandwidth or bandwidth_by_gcv(samples)
    fits = [sample.fit(chosen) for sample in samples]
    local_checks.report_singular(fits, distortion, notes, safeguards=safeguards)
    place = np.empty(len(data.y), dtype=np.intp)
    place[times.rows] = np.arange(len(times.rows))
    source = "" if bandwidth else ", by GCV"
    return RawEstimates(
        f"local-linear fits at each time, averaged (bandwidth {chosen:.3g}{source})",
        np.transpose([fit.coefficients for fit in fits]),
        np.transpose([fit.variance_factors for fit in fits]),
        partial(_local_replicate, samples, [place[s.rows] for s in samples], chosen),
        bandwidth=chosen,
        local=tuple(fit.local for fit in fits),
    )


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
    return RawEstimates(
        "direct: least squares at each time, with the distortions divided out"
        + _describe_bandwidths(restorer, chosen=bandwidth is None),
        fits.coefficients,
        fits.variance_factors,
        partial(_restored_replicate, restorer, fits),
        curves=curves,
    )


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
