"""Step 1 of `calme.vcm`: what it gives, and the two ways that use least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.messages import Notes
from calme._distortion import checks as distortion_checks
from calme._distortion.confounded import Confounded
from calme._distortion.curves import Curves
from calme._distortion.design import Distortion
from calme._distortion.local_linear import (
    LocalCoefficients,
)
from calme._distortion.restored import check_curves
from calme._vcm.covariance import Influences
from calme._vcm.direct import Restorer
from calme._vcm.direct_influence import curve_influences
from calme._vcm.least_squares import LeastSquaresByTime
from calme._vcm.time_groups import TimeGroups

#: From (r, n) counts to (r, p, T) estimates, and (r,) numbers of singular fits.
Replicator = Callable[[Array], tuple[Array, Array]]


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


def by_curves(
    data: Confounded,
    times: TimeGroups,
    design: Design,
    distortion: Distortion,
    notes: Notes,
    *,
    bandwidth: float | None,
) -> RawEstimates:
    if distortion.response_form == "log":
        notes.warn(
            f"The distortion shifts '{design.response.label}', but method='direct' "
            "divides it by a curve. Use method='local'."
        )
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
        curves.restore(rows.x, rows.x_map, rows.u)[0].T,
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
    latent = fits.coefficients[:, fits.times.codes]
    observed = curves.psi(data.u) * data.x_map.observe(curves.phi(data.u)[0], latent)
    parts = (
        np.split(values, fits.times.starts[1:], axis=-1)
        for values in (data.u, observed)
    )
    return np.transpose(list(map(slopes_along, *parts)))


def slopes_along(u: Array, values: Array) -> Array:
    """The least-squares slopes of (p, n) ``values`` on ``u``: (p,)."""
    centred = u - u.mean()
    return values @ centred / ((centred @ centred) or 1)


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
