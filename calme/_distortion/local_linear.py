"""Covariate-adjusted regression by local-linear fits (Şentürk 2006, section 3.1).

Around the confounder Uᵢ of each row, with d = Uₖ - Uᵢ, minimise

    Σₖ K(d/hᵢ) [Ỹₖ - Σᵣ (aᵣ + cᵣd) X̃ᵣₖ]² + λ var(U) Σᵣ var(X̃ᵣ) cᵣ²

and put γᵣᵢ = aᵣ. A `LocalAverage` of these gives the adjusted coefficients.

As published, hᵢ = h and λ = 0. The safeguards set λ = 1, and widen each window to reach
4 subjects per coefficient. The fits are of the residual from least squares, so what a
singular window cannot estimate stays at its least-squares value.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched, normal_equations
from calme._core.numerics.groups import Groups
from calme._core.numerics.normal_equations import LeastSquaresSolution
from calme._core.numerics.scaling import Standardised
from calme._distortion.confounded import Confounded
from calme._distortion.curves import CurveSmoother
from calme._distortion.local_average import LocalAverage
from calme._distortion.windows import Windows, present_neighbour_distance

#: GCV chooses among these shares of the confounder's range. Offered more, it takes
#: nearly global fits, which are biased under additive distortion.
_CANDIDATES = (0.2, 0.3, 0.4, 0.5)
_SUBJECTS_PER_COEFFICIENT = 4
#: A widened window ends this far out, so that its last subject has some weight.
_MARGIN = 1.1
#: Numbers in the matrices that are solved together; they should fit a cache.
_BLOCK_SIZE = 150_000


@dataclass(frozen=True, eq=False)
class LocalCoefficients:
    """The coefficients γ of the observed data, as functions of the confounder."""

    u: Array  #: (n,) increasing
    values: Array  #: (p, n)

    def at(self, u: Array) -> Array:
        """The coefficients, interpolated between the rows and flat outside: (points, p)."""
        return np.transpose([np.interp(u, self.u, values) for values in self.values])


@dataclass(frozen=True, eq=False)
class LocalLinearFit:
    local: LocalCoefficients
    coefficients: Array  #: (p,) the adjusted ones, each l'Ỹ for some weights l
    weights: Array  #: (p, n) l
    sampling: Array  #: (p, n) how each row moves the coefficients through the average
    leverage: Array  #: (n,) the weight of each row in its own fitted value
    singular: int  #: windows
    undetermined: int  #: singular windows that leave some γ arbitrary

    @property
    def variance_factors(self) -> Array:
        """The variances of the coefficients over that of the errors, l'l: (p,)."""
        return np.square(self.weights).sum(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalLinear:
    """One sample of n rows, in the order of the confounder."""

    rows: Array  #: (n,) where the rows stand in the data that they came from
    data: Confounded
    problem: Standardised
    position: Array  #: (n,) the confounder, with mean 0 and SD 1
    u_scale: float  #: the SD that it had
    products: Array  #: (p(p + 3)/2, n) the lower triangle of xx', and then xy
    penalty: Array  #: (p, p) on the slopes, in standardised coordinates
    markers: Array | None  #: one row of each subject, if windows are widened
    smoother: CurveSmoother | None  #: if some column needs the distortion curves

    @classmethod
    def of(cls, data: Confounded, rows: Array, *, safeguards: bool) -> "LocalLinear":
        rows = rows[np.argsort(data.u[rows], kind="stable")]
        subjects, data = data.groups.codes[rows], take_rows(data, rows)
        problem = Standardised.of(data.x, data.y)
        x, (i, j) = problem.x.T, np.tril_indices(data.x.shape[1])
        markers, is_linear = _middle_rows(subjects), data.x_map.linear_columns.all()
        u_scale = float(data.u.std())
        return cls(
            rows=rows,
            data=data,
            problem=problem,
            position=(data.u - data.u.mean()) / u_scale,
            u_scale=u_scale,
            products=np.vstack([x[i] * x[j], x * problem.y]),
            penalty=safeguards * (problem.basis.T * data.x.var(axis=0)) @ problem.basis,
            markers=markers if safeguards else None,
            smoother=None if is_linear else CurveSmoother.of(data, len(markers)),
        )

    def fit(self, bandwidth: float) -> LocalLinearFit:
        """The fit to the sample itself."""
        n, p = self.data.x.shape
        counts = np.ones((1, n))
        windows, _ = self._windows(counts, np.array([bandwidth]))
        unit = np.broadcast_to(batched.identity(2 * p), (2 * p, 2 * p, n))
        solution = self._solve(windows, counts, unit)
        local = self.problem.coefficients(solution.values[:, 0].T).T
        average = LocalAverage.of(self.data, self.smoother, counts)
        weights = self._response_weights(windows, solution.values[:, 1:], average)
        x = self.problem.x.T
        return LocalLinearFit(
            LocalCoefficients(self.data.u, local),
            average.carry(local)[0].mean(axis=1),
            weights,
            average.sampling(local),
            np.einsum("in,ijn,jn->n", x, solution.values[:, 1 + p :], x),
            int(solution.singular.sum()),
            int(solution.undetermined.sum()),
        )

    def replicate(self, bandwidth: float, counts: Array) -> tuple[Array, Array]:
        """The (r, p) coefficients under (r, n) counts, and (r,) undetermined windows."""
        if not counts.any():
            shape = (len(counts), self.data.x.shape[1])
            return np.full(shape, np.nan), np.zeros(len(counts))
        windows, cells = self._windows(counts, np.full(len(counts), bandwidth))
        solution = self._solve(windows, counts)
        local = np.zeros((len(solution.values), counts.size))
        local[:, cells] = self.problem.basis @ solution.values[:, 0]
        local = self.problem.spread * local + self.problem.origin[:, None]
        local = local.reshape(-1, *counts.shape).swapaxes(0, 1)
        carried = LocalAverage.of(self.data, self.smoother, counts).carry(local)
        return (
            np.einsum("rpn,rn->rp", carried, counts / counts.sum(axis=1)[:, None]),
            np.bincount(
                windows.replicate[solution.undetermined], minlength=len(counts)
            ),
        )

    def fit_measures(self, bandwidths: Array) -> Array:
        """The residual sum of squares, and the hat matrix's trace: (2, bandwidths)."""
        n, p = self.data.x.shape
        if len(bandwidths) > 1 and n * len(self.products) > _BLOCK_SIZE:
            return np.hstack([self.fit_measures(h) for h in bandwidths[:, None]])
        counts = np.ones((len(bandwidths), n))
        x = np.tile(self.problem.x.T, len(bandwidths))
        own_row = np.vstack([np.zeros_like(x), x])[:, None]
        solution = self._solve(self._windows(counts, bandwidths)[0], counts, own_row)
        fitted, leverage = (solution.values * x[:, None]).sum(axis=0).reshape(2, -1, n)
        residual = self.problem.spread * (self.problem.y - fitted)
        return np.array([(residual**2).sum(axis=1), leverage.sum(axis=1)])

    def _windows(self, counts: Array, bandwidths: Array) -> tuple[Windows, Array]:
        """A window at each row that a replicate has, and its place in ``counts.flat``."""
        present = counts > 0
        replicate, row = np.nonzero(present)
        # Beyond these limits a window no longer changes, and its kernel overflows.
        widths = np.clip(bandwidths / self.u_scale, 1e-9, 1e12)
        centre, width = self.position[row], widths[replicate]
        if self.markers is not None:
            radius = present_neighbour_distance(
                self.position[self.markers],
                present[:, self.markers],
                replicate,
                centre,
                _SUBJECTS_PER_COEFFICIENT * self.data.x.shape[1],
            )
            width = np.maximum(width, _MARGIN * radius)
        windows = Windows(self.position, replicate, centre, width)
        return windows, replicate * counts.shape[1] + row

    def _solve(
        self, windows: Windows, counts: Array, extra: Array | None = None
    ) -> LeastSquaresSolution:
        """The levels a, for the response and then (2p, c, m) ``extra`` right sides."""
        p = len(self.penalty)
        sums = windows.sums(counts, self.products).reshape(-1, len(windows.width))
        in_gram, in_right = _layout(p)
        radius = np.minimum(windows.width, self.position[-1] - self.position[0]) ** 2
        parts = []
        for block in _blocks(len(radius), _BLOCK_SIZE // (2 * p) ** 2):
            gram, right = sums[in_gram, block], sums[in_right, block]
            if extra is not None:
                right = np.concatenate([right, extra[..., block]], axis=1)
            mass = batched.diagonal(gram)[p:].mean(axis=0)
            usual = np.repeat([mass * radius[block], mass], p, axis=0)
            gram[:p, :p] += self.penalty[..., None]
            parts.append(normal_equations.solve(gram, right, usual, p))
        if len(parts) == 1:
            return parts[0]
        return LeastSquaresSolution(
            np.concatenate([part.values for part in parts], axis=-1),
            np.concatenate([part.singular for part in parts]),
            np.concatenate([part.undetermined for part in parts]),
        )

    def _response_weights(
        self, windows: Windows, inverse: Array, average: LocalAverage
    ) -> Array:
        """The linear weights l, from the (p, 2p, n) last rows of the inverses: (p, n)."""
        x, basis = self.problem.x, self.problem.basis
        n, p = x.shape
        effects = average.carry(np.einsum("rs,sjn->jrn", basis, inverse)) / n
        weights = np.array(
            [
                (windows.spread(e[p:], e[:p]) * x.T).sum(axis=0)
                for e in effects.swapaxes(0, 1)
            ]
        )
        # What singular windows leave to least squares; otherwise this is zero.
        left = average.carry(basis.T[..., None] * np.ones(n)).mean(axis=2).T
        return weights + (left - weights @ x) @ x.T / n


def bandwidth_by_gcv(samples: Sequence[LocalLinear]) -> float:
    """The h that minimises N·RSS/(N - tr H)², with each summed over the samples."""
    span = max(s.data.u[-1] for s in samples) - min(s.data.u[0] for s in samples)
    bandwidths = span * np.array(_CANDIDATES)
    squares, trace = np.sum([s.fit_measures(bandwidths) for s in samples], axis=0)
    freedom = sum(len(sample.rows) for sample in samples) - trace
    scores = np.full(len(bandwidths), np.inf)
    np.divide(squares, freedom**2, out=scores, where=freedom > 0.5)
    return float(bandwidths[scores <= scores.min() * (1 + 1e-9)][-1])


def take_rows(data: Confounded, rows: Array) -> Confounded:
    """Some rows of ``data``, each as a group of its own."""
    return Confounded(
        y=data.y[rows],
        x=data.x[rows],
        z=data.z[rows],
        u=data.u[rows],
        groups=Groups.of_one(len(rows)),
        distorted=data.distorted[rows],
        x_map=data.x_map,
        z_map=data.z_map,
        response_distorted=data.response_distorted,
        levels=None,
    )


def _middle_rows(subjects: Array) -> Array:
    """The middle row of each subject, in increasing order."""
    order = np.argsort(subjects, kind="stable")
    _, first, sizes = np.unique(subjects[order], return_index=True, return_counts=True)
    return np.sort(order[first + sizes // 2])


@cache
def _layout(p: int) -> tuple[Array, Array]:
    """Where the (2p, 2p) Gram matrix and (2p, 1) right side lie among a window's sums.

    The unknowns are the p slopes c, and then the p levels a.
    """
    pairs = p * (p + 1) // 2
    column, power = np.tile(np.arange(p), 2), np.repeat([pairs + p, 0], p)
    pair = batched.unpack_symmetric(np.arange(pairs), p)[column[:, None], column]
    return pair + power + power[:, None], (pairs + column + power)[:, None]


def _blocks(total: int, size: int) -> Iterator[slice]:
    size = max(size, 16)
    return (slice(first, first + size) for first in range(0, total, size))
