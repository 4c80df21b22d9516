"""Quadrature rules for a standard normal vector, and ladders of ever finer ones."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from calme._core.arrays import Array

_GRIDS = {1: (7, 15, 31, 61, 101, 201), 2: (5, 9, 15, 25, 41), 3: (5, 7, 11, 15)}
#: From four dimensions: Gauss-Hermite nodes on the first, and Sobol points on the rest.
_HYBRIDS = ((7, 16), (9, 64), (11, 256), (15, 1024))
#: The SEs by which the next rule may move the estimates, for grids and for hybrids.
_GRID_TOLERANCE, _HYBRID_TOLERANCE = 0.1, 0.3


@dataclass(frozen=True)
class Rule:
    """A Gauss-Hermite grid in q dimensions. A single node is Laplace's approximation."""

    q: int
    nodes: int  #: per dimension
    sobol: int = 0  #: if not 0, the points that stand for all dimensions but the first

    def __str__(self) -> str:
        if self.nodes == 1:
            return "Laplace approximation"
        sizes = [self.nodes, self.sobol] if self.sobol else [self.nodes] * self.q
        return f"adaptive quadrature, {' x '.join(map(str, sizes))} nodes"

    @cached_property
    def points(self) -> tuple[Array, Array]:
        """Each node t after a 1, (K, 1 + q); and log w + t't/2 for its weight w, (K,)."""
        line, weights = special.roots_hermitenorm(self.nodes)
        first = line[:, None], np.log(weights / weights.sum())
        rest = (
            [_sobol(self.q - 1, self.sobol)] if self.sobol else [first] * (self.q - 1)
        )
        t, log_weights = reduce(_product, rest, first)
        return np.insert(t, 0, 1, axis=1), log_weights + (t**2).sum(axis=1) / 2


@dataclass(frozen=True)
class Ladder:
    """Rules from coarse to fine. Each is checked against the next."""

    rules: tuple[Rule, ...]
    tolerance: float = 0.0

    @classmethod
    def of(cls, q: int, nodes: int | None = None) -> "Ladder":
        """The ladder for q effects; with ``nodes``, that grid alone."""
        if nodes is not None:
            return cls((Rule(q, nodes),))
        if q in _GRIDS:
            return cls(tuple(Rule(q, size) for size in _GRIDS[q]), _GRID_TOLERANCE)
        hybrids = (Rule(q, *sizes) for sizes in _HYBRIDS)
        return cls((Rule(q, 1), *hybrids), _HYBRID_TOLERANCE)


def _product(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    i, j = np.indices((len(a[0]), len(b[0]))).reshape(2, -1)
    return np.hstack([a[0][i], b[0][j]]), a[1][i] + b[1][j]


def _sobol(dimensions: int, size: int) -> tuple[Array, Array]:
    """Mirrored normal points of covariance exactly I, and their log weights."""
    from scipy.stats import qmc

    while size < 4 * dimensions:
        size *= 2
    # A generator of its own keeps the rule the same in every process.
    scrambler = np.random.Generator(np.random.PCG64(0))
    half = special.ndtri(qmc.Sobol(dimensions, seed=scrambler).random(size // 2))
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([half, -half]), np.full(size, -np.log(size))
