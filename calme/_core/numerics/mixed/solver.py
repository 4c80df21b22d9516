"""Fit a batch of mixed models: gather them into blocks, minimise, read off answers."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.mixed.deviance import Block
from calme._core.numerics.mixed.newton import approach, minimise
from calme._core.numerics.mixed.subjects import Subjects

#: Numbers in the largest array of one block. It bounds the memory of any batch.
_BLOCK_SIZE = 300_000
#: A variance, relative to σ² and for standardised Z, below this is at the boundary.
_BOUNDARY = 1e-7


@dataclass(frozen=True, eq=False)
class Batch:
    """Problems that each hold some subjects, listed one problem after another."""

    members: Array  #: (entries,) positions in `Subjects`
    sizes: Array  #: (problems,) entries in each problem, at least 1
    weights: Array  #: (entries,) how many times each member counts

    @classmethod
    def single(cls, subjects: int) -> "Batch":
        return cls(np.arange(subjects), np.array([subjects]), np.ones(subjects))

    @classmethod
    def from_labels(cls, labels: Array, weights: Array) -> "Batch":
        """From (replicates, subjects) problem numbers 0, 1, … and multiplicities."""
        present = weights > 0
        members, problems = np.nonzero(present)[1], labels[present]
        order = np.argsort(problems, kind="stable")
        return cls(members[order], np.bincount(problems), weights[present][order])

    def repeated(self, times: int) -> "Batch":
        return Batch(*(np.tile(getattr(self, f.name), times) for f in fields(self)))


@dataclass(frozen=True, eq=False)
class MixedSolution:
    """The fits of b problems, with problems on the first axis."""

    coefficients: Array  #: (b, p) β
    inverse_information: Array  #: (b, p, p) H⁻¹; the covariance of β is σ² times this
    relative_cov: Array  #: (b, q, q) Λ
    scale: Array  #: (b,) σ²
    deviance: Array  #: (b,) -2 times the REML or ML log-likelihood
    converged: Array  #: (b,)
    singular: Array  #: (b,) True where Λ is at the boundary

    def take(self, problems: Array) -> "MixedSolution":
        return MixedSolution(*(getattr(self, f.name)[problems] for f in fields(self)))


def solve(
    subjects: Subjects,
    batch: Batch,
    *,
    reml: bool = True,
    pattern: Array | None = None,
    dispersion: float | None = None,
    ridge: Array | None = None,
    start: Array | None = None,
    steps: int | None = None,
    rough_start: bool = False,
) -> MixedSolution:
    """Fit every problem in ``batch``. Callers must look at ``converged``.

    Parameters
    ----------
    pattern
        (q, q) True where Λ may be non-zero; it must be block diagonal up to order.
    dispersion
        A fixed σ². By default it is estimated.
    ridge
        (p, p) or (b, p, p), added to H.
    start
        Λ to start from, (q, q) or (b, q, q). By default the identity.
    steps
        The most Newton steps to take, for a caller that iterates and will come back.
    rough_start
        Whether ``start`` is only a guess, which cheaper steps may improve first.
    """
    q, problems = subjects.q, len(batch.sizes)
    pattern = np.ones((q, q)) if pattern is None else pattern.astype(np.float64)
    start = np.broadcast_to((np.eye(q) if start is None else start), (problems, q, q))
    order, parts = [], []
    for chosen in _blocks(batch.sizes, subjects.between[..., 0].size):
        block = _gather(subjects, batch, chosen, reml, dispersion, ridge)
        first = np.ascontiguousarray(np.moveaxis(start[chosen] * pattern, 0, -1))
        with np.errstate(all="ignore"):  # a lost problem is flagged as not converged
            if rough_start and pattern.all():
                first = approach(block, first)
            parts.append(_read_off(block, *minimise(block, first, pattern, steps)))
        order.append(chosen)
    joined = (
        np.concatenate([getattr(p, f.name) for p in parts])
        for f in fields(MixedSolution)
    )
    return MixedSolution(*joined).take(np.argsort(np.concatenate(order)))


def whole_block(subjects: Subjects, *, reml: bool) -> Block:
    """All subjects as the one problem of a block, with an estimated σ²."""
    within = subjects.within.sum(axis=-1, keepdims=True)
    dof = subjects.rows.sum(keepdims=True) - reml * (len(within) - 1)
    weights = np.ones((len(subjects), 1))
    return Block(subjects.between[..., None], weights, within, dof, reml, None)


def _blocks(sizes: Array, numbers_per_subject: int) -> Iterator[Array]:
    """Split problems into blocks of like size, so that little of a block is padding."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        largest = int(sizes[order[0]])
        room = _BLOCK_SIZE // (numbers_per_subject * largest)
        # A block of a few large problems would have short inner loops.
        take = room if room >= 8 else 1
        yield order[:take]
        order = order[take:]


def _gather(
    subjects: Subjects,
    batch: Batch,
    chosen: Array,
    reml: bool,
    dispersion: float | None,
    ridge: Array | None,
) -> Block:
    sizes = batch.sizes[chosen]
    slot = np.arange(sizes.max())[:, None]
    entry = (np.cumsum(batch.sizes) - batch.sizes)[chosen] + np.minimum(slot, sizes - 1)
    members, weights = batch.members[entry], batch.weights[entry] * (slot < sizes)
    between = subjects.between.take(members, axis=-1)
    between[:, subjects.q :] *= np.sqrt(weights)
    within = np.einsum("jksb,sb->jkb", subjects.within.take(members, axis=-1), weights)
    if ridge is not None:
        each = ridge[chosen] if ridge.ndim == 3 else ridge[None]
        within[:-1, :-1] += np.moveaxis(each, 0, -1)
    dof = (subjects.rows[members] * weights).sum(axis=0) - reml * (len(within) - 1)
    return Block(between, weights, within, dof, reml, dispersion)


def _read_off(
    block: Block, cov: Array, deviance: Array, inverse: Array, converged: Array
) -> MixedSolution:
    """β, H⁻¹ and r² all stand in F⁻¹."""
    factor, pivots = batched.pivoted_cholesky(cov)
    inside = np.einsum("ijb,ijb->jb", factor, pivots) ** 2 > _BOUNDARY
    factor = factor * (inside | ((factor**2).sum(axis=0) > _BOUNDARY))
    scale = (
        1 / (inverse[-1, -1] ** 2 * block.dof)
        if block.dispersion is None
        else np.full(len(deviance), block.dispersion)
    )
    return MixedSolution(
        (-inverse[-1, :-1] / inverse[-1, -1]).T,
        np.moveaxis(batched.gram(inverse[:-1, :-1]), -1, 0),
        np.einsum("ikb,jkb->bij", factor, factor),
        scale,
        deviance,
        converged & np.isfinite(deviance),
        ~inside.all(axis=0),
    )
