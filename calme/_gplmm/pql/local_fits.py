"""Step 1 of Liang (2009), equation 2: a weighted mixed model at each point of a grid.

At g, with t = (time - g) / h, the rows with |t| < 1 are fitted with F = [1, t, x] and
R = [a, 1, t], or R = a without subject curves. The fixed intercept α_g is the height of
the population curve, and the random intercepts c_gi those of the subjects' departures.

Rows weigh K(t) / ∫K². That makes the variance of a window's score equal its
information, so the random effects are shrunk as they would be in an unweighted fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups
from calme._core.numerics.kernels import biweight, neighbour_distance
from calme._core.outcomes.pql import ROUGH, Glmm, GlmmFits, fit_pql, linearise
from calme._gplmm.pql.pooled import RIDGE, Observations, PooledFit

_KERNEL_SQUARE = 5 / 7
_FEWEST_POINTS = 21
#: Rows of the windows that are fitted together. It bounds the memory.
_BATCH_ROWS = 60_000
_TOLERANCE = 1e-4
#: Slopes that vary less than this, against one row's noise, say nothing of an origin.
_NEGLIGIBLE_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Pairs:
    """For each (window, subject) pair of some windows, what the sandwich needs."""

    window: Array  #: (pairs,)
    subject: Array  #: (pairs,)
    change: Array  #: (p + 2, pairs) δ: the fall in the window's γ without the subject
    response: Array  #: (p + 2, pairs) J: the derivative of α_g + c_gi in γ


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalFits:
    """The fits of G windows, in the standardised columns."""

    grid: Array  #: (G,)
    widths: Array  #: (G,) the bandwidth, or more where data are sparse
    heights: Array  #: (G,) α
    departures: Array  #: (subjects, G) c, which is 0 outside a subject's windows
    cov_re: Array  #: (G, q, q) of b and, with subject curves, of c last
    scale: Array  #: (G,)
    mass: Array  #: (G,) the sum of the kernel weights
    subjects: Array  #: (G,) how many the window holds
    borrowed: Array  #: (G,) the share of α that rests on the pooled slopes
    converged: Array  #: (G,)
    pairs: list[Pairs]


def make_grid(time: Array, bandwidth: float) -> Array:
    """Equally spaced points, at least four to a bandwidth."""
    intervals = int(np.ceil(4 * np.ptp(time) / bandwidth - 1e-6))
    return np.linspace(time.min(), time.max(), max(_FEWEST_POINTS, intervals + 1))


def fit_windows(
    data: Observations, pooled: PooledFit, grid: Array, bandwidth: float
) -> LocalFits:
    """Fit standardised ``data`` at each point of ``grid``."""
    assert data.time is not None
    ordered, points = np.sort(data.time), len(grid)
    widths = _widths(ordered, grid, bandwidth, data.x.shape[1] + 2)
    q = data.z.shape[1] + data.subject_curves
    local = LocalFits(
        grid=grid,
        widths=widths,
        heights=np.empty(points),
        departures=np.zeros((len(data.groups), points)),
        cov_re=np.empty((points, q, q)),
        scale=np.empty(points),
        mass=np.empty(points),
        subjects=np.empty(points, dtype=np.intp),
        borrowed=np.empty(points),
        converged=np.empty(points, dtype=bool),
        pairs=[],
    )
    for batch in _batches(ordered, grid, widths):
        model, rows, borrowed = _windows(data, pooled, grid[batch], widths[batch])
        fits = fit_pql(model, pooled.eta[rows], _TOLERANCE)
        window = batch[model.problems.codes]
        subject = data.groups.codes[rows[model.subjects.starts]]
        local.heights[batch] = pooled.level + fits.coefficients[:, 0]
        if data.subject_curves:
            local.departures[subject, window] = fits.effects[:, -2]
        local.cov_re[batch], local.scale[batch] = fits.cov_re[:, :q, :q], fits.scale
        local.mass[batch] = model.problems.sums(model.sizes)
        local.subjects[batch], local.borrowed[batch] = model.problems.sizes, borrowed
        local.converged[batch] = fits.converged
        local.pairs.append(Pairs(window, subject, *_sensitivity(data, model, fits)))
    return local


def neutral_point(
    data: Observations, pooled: PooledFit, grid: Array, bandwidth: float
) -> Array:
    """The value of z at which a subject's curve is uncorrelated with its b: (q,).

    A few windows are fitted roughly with that correlation free, and averaged. One
    point for all windows is far steadier than a correlation in each.
    """
    assert data.time is not None
    ordered, q = np.sort(data.time), data.z.shape[1]
    centres = np.linspace(grid[2], grid[-3], len(grid) // 4)
    widths = _widths(ordered, centres, bandwidth, data.x.shape[1] + 2)
    pattern = _pattern(data)
    pattern[:-1, :-1] = 1
    total, mass = np.zeros_like(pattern), 1e-9
    for batch in _batches(ordered, centres, widths):
        model, rows, _ = _windows(data, pooled, centres[batch], widths[batch])
        fits = fit_pql(replace(model, pattern=pattern), pooled.eta[rows], ROUGH)
        weights = model.problems.sums(model.sizes)[fits.converged]
        total += np.einsum("g,gab->ab", weights, fits.relative_cov[fits.converged])
        mass += weights.sum()
    relative = total / mass * pooled.precision.mean()
    slopes = relative[:q, :q] + _NEGLIGIBLE_VARIANCE * np.eye(q)
    return -np.linalg.solve(slopes, relative[:q, q])


def _widths(ordered: Array, grid: Array, bandwidth: float, columns: int) -> Array:
    """Widen a window to hold three distinct times, and three rows for each coefficient."""
    needed = np.maximum(
        neighbour_distance(np.unique(ordered), grid, 3),
        neighbour_distance(ordered, grid, 3 * columns),
    )
    return np.maximum(bandwidth, 1.5 * needed)


def _batches(ordered: Array, grid: Array, widths: Array) -> Iterator[Array]:
    first, last = np.searchsorted(ordered, [grid - widths, grid + widths])
    number = np.cumsum(last - first) // _BATCH_ROWS
    return (np.flatnonzero(number == k) for k in np.unique(number))


def _windows(
    data: Observations, pooled: PooledFit, centres: Array, widths: Array
) -> tuple[Glmm, Array, Array]:
    """The windows as a batch, the data row of each of its rows, and `borrowed`."""
    assert data.time is not None
    # The margin keeps rounding error from deciding about a row on a window's edge.
    inside = np.abs(data.time - centres[:, None]) < widths[:, None] * (1 - 1e-6)
    window, rows = np.nonzero(inside)
    t = (data.time[rows] - centres[window]) / widths[window]
    kernel = biweight(t) / _KERNEL_SQUARE
    pair = window * len(data.groups) + data.groups.codes[rows]
    starts = np.flatnonzero(np.diff(pair, prepend=-1))
    subjects = Groups(np.diff(starts, append=len(rows)))
    columns = np.vstack([data.z[rows].T, np.ones(len(t)), t, data.x[rows].T])
    fixed = columns[data.z.shape[1] :]
    products = Groups(inside.sum(axis=1)).cross_products(fixed.T, kernel)
    ridge, borrowed = _ridge(data, pooled, np.moveaxis(products, -1, 0))
    model = Glmm(
        columns=columns,
        p=len(fixed),
        pattern=_pattern(data),
        y=data.y[rows],
        weights=data.weights[rows] * kernel,
        # So the ridge pulls toward the pooled fit's level and slopes, not toward 0.
        offset=data.offset[rows] + pooled.level + pooled.slopes @ fixed[2:],
        subjects=subjects,
        sizes=subjects.sums(kernel),
        problems=Groups(np.bincount(window[starts])),
        ridge=ridge,
        family=data.family,
        reml=data.reml,
    )
    return model, rows, borrowed


def _pattern(data: Observations) -> Array:
    """b, and the height and the slope of a subject's curve, are uncorrelated."""
    q = data.z.shape[1]
    pattern = np.eye(q + 2 * data.subject_curves)
    if not data.diagonal:
        pattern[:q, :q] = 1
    return pattern


def _ridge(
    data: Observations, pooled: PooledFit, products: Array
) -> tuple[Array, Array]:
    """Each window's penalty, from its (b, p + 2, p + 2) kernel-weighted F'F.

    A covariate that is constant in a window cannot be told from α there. Its slope is
    then held at the pooled one.
    """
    typical = pooled.precision.mean()
    if data.family.has_scale:
        diagonal = typical * np.r_[1e-8, 1e-8, np.full(data.x.shape[1], RIDGE)]
    else:
        diagonal = np.full(products.shape[1], RIDGE / data.family.unit(pooled.eta) ** 2)
    values, vectors = np.linalg.eigh(products / products[:, :1, :1])
    null = vectors * (values < 1e-10)[:, None]
    projection = null @ null.swapaxes(1, 2)
    borrowed = projection[:, 0, 0].copy()
    projection[:, :2] = projection[:, :, :2] = 0
    return np.diag(diagonal) + 1e3 * typical * products[
        :, :1, :1
    ] * projection, borrowed


def _sensitivity(
    data: Observations, model: Glmm, fits: GlmmFits
) -> tuple[Array, Array]:
    """δ and J of `Pairs`."""
    working = linearise(model, fits)
    change = working.solve_without(working.scores)
    response = -working.absorbed[-2] if data.subject_curves else np.zeros_like(change)
    response[0] += 1
    return change, response
