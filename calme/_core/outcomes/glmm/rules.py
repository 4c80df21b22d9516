"""Quadrature rules for a standard normal vector, and ladders of ever finer ones."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from calme._core.arrays import Array

_GRIDS = {1: (7, 15, 31, 61, 101, 201), 2: (5, 9, 15, 25, 41), 3: (5, 7, 11, 15)}
#: From four dimensions: nodes on the first; and for the rest, radii and frames at each.
_HYBRIDS = ((7, 2, 1), (9, 3, 2), (13, 4, 4), (17, 5, 10))
#: Subjects take turns at this many rotations of a hybrid rule.
_ROTATIONS = 509
#: The SEs by which the next rule may move the estimates, for grids and for hybrids.
_GRID_TOLERANCE, _HYBRID_TOLERANCE = 0.1, 0.3


@dataclass(frozen=True)
class Rule:
    """A Gauss-Hermite grid in q dimensions. A single node is Laplace's approximation.

    A hybrid has those nodes on the first dimension alone. At each, the other dimensions
    get Gauss-Laguerre radii, and at each radius both ends of the axes of random frames.
    """

    q: int
    nodes: int  #: per dimension
    radii: int = 0  #: 0 for a grid
    frames: int = 0

    def __str__(self) -> str:
        if self.nodes == 1:
            return "Laplace approximation"
        rest = (
            [len(self.points[0]) // self.nodes]
            if self.radii
            else [self.nodes] * (self.q - 1)
        )
        return f"adaptive quadrature, {' x '.join(map(str, [self.nodes, *rest]))} nodes"

    @property
    def points(self) -> tuple[Array, Array]:
        """Each node t after a 1, (K, 1 + q); and log w + t't/2 for its weight w, (K,)."""
        return _points(self)

    def rotations(self, subjects: Array) -> Array | None:
        """A hybrid is turned for each subject, so that their errors cancel: (q, q, n)."""
        return _rotations(self.q)[..., subjects % _ROTATIONS] if self.radii else None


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


@lru_cache(maxsize=32)
def _points(rule: Rule) -> tuple[Array, Array]:
    line, weights = special.roots_hermitenorm(rule.nodes)
    log_weights = np.log(weights / weights.sum())
    if rule.radii:
        rest, shares = _spheres(rule)
        t = np.column_stack([line.repeat(len(shares)), rest])
        log_weights = np.add.outer(log_weights, np.log(shares)).ravel()
    else:
        grid = np.indices([rule.nodes] * rule.q).reshape(rule.q, -1).T
        t, log_weights = line[grid], log_weights[grid].sum(axis=1)
    return np.insert(t, 0, 1, axis=1), log_weights + (t**2).sum(axis=1) / 2


def _spheres(rule: Rule) -> tuple[Array, Array]:
    """A hybrid's (K, q - 1) later dimensions, and the weights at each first node."""
    d = rule.q - 1
    halves, weights = special.roots_genlaguerre(rule.radii, d / 2 - 1)
    axes = _frames(d, rule.nodes * rule.radii * rule.frames, seed=0)
    axes = (
        axes.reshape(rule.nodes, rule.radii, -1, d) * np.sqrt(2 * halves)[:, None, None]
    )
    shares = weights.repeat(2 * axes.shape[2])
    return np.concatenate([axes, -axes], axis=2).reshape(-1, d), shares / shares.sum()


@lru_cache(maxsize=8)
def _rotations(q: int) -> Array:
    rotations = np.zeros((q, q, _ROTATIONS))
    rotations[0, 0] = 1
    rotations[1:, 1:] = _frames(q - 1, _ROTATIONS, seed=1).T
    return rotations


def _frames(d: int, number: int, seed: int) -> Array:
    """Random orthogonal matrices that are the same in every run: (number, d, d)."""
    normal = np.random.Generator(np.random.PCG64(seed)).standard_normal((number, d, d))
    frames, triangles = np.linalg.qr(normal)
    return frames * np.sign(np.einsum("nii->ni", triangles))[:, None]
