"""The bootstrap driver that every model uses.

Replicate k draws from its own generator, seeded by ``(seed, k)``, and replicates are
computed in chunks whose size depends on the problem alone. So one seed gives the same
replicates on one core, on many, and on a cluster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import ConvergenceError
from calme._core.messages import Notes
from calme._core.numerics.memory import keep_freed_memory
from calme._core.progress import progress_bar

#: Computes one row of statistics per generator. A row with a NaN has failed.
Replicator = Callable[[Sequence[np.random.Generator]], Array]

#: Numbers that the replicates of one chunk may hold in one array.
_CHUNK_SIZE = 1_000_000
_MOST_PER_CHUNK = 100
#: More failures than this share could bias the standard errors.
_MANY_FAILED = 0.05


@dataclass(frozen=True)
class Resampling:
    """The user's options for a bootstrap."""

    n_boot: int
    seed: int
    n_jobs: int
    progress: bool | None


@dataclass(frozen=True, eq=False)
class Draws:
    """The replicates that succeeded."""

    values: Array  #: (succeeded, statistics)
    numbers: Array  #: (succeeded,) the number k of each
    requested: int

    @property
    def failed(self) -> int:
        return self.requested - len(self.numbers)

    def covariance(self, leading: int) -> Array:
        """The covariance of the first ``leading`` statistics."""
        return np.atleast_2d(np.cov(self.values[:, :leading], rowvar=False))


def bootstrap(
    replicator: Replicator,
    resampling: Resampling,
    notes: Notes,
    *,
    cost: int,
    most_per_chunk: int = _MOST_PER_CHUNK,
) -> Draws:
    """Run the replicates, and report those that fail.

    ``cost`` is about how many numbers one replicate holds at once.
    """
    import joblib

    total = resampling.n_boot
    step = int(np.clip(_CHUNK_SIZE // cost, 1, most_per_chunk))
    chunks = [range(first, min(first + step, total)) for first in range(0, total, step)]
    # With n_jobs left at 1, an enclosing joblib.parallel_config decides.
    n_jobs = None if resampling.n_jobs == 1 else resampling.n_jobs
    results = joblib.Parallel(n_jobs=n_jobs, return_as="generator")(
        joblib.delayed(_run_chunk)(replicator, resampling.seed, chunk)
        for chunk in chunks
    )
    blocks = []
    with progress_bar("Bootstrap", total, "replicate", resampling.progress) as bar:
        for block in results:
            blocks.append(block)
            bar.update(len(block))
    values = np.concatenate(blocks)
    succeeded = np.flatnonzero(np.isfinite(values).all(axis=1))
    draws = Draws(values[succeeded], succeeded, total)
    _report_failures(draws, notes)
    return draws


def resample_subjects(
    statistic: Callable[[Array], Array],
    subjects: int,
    resampling: Resampling,
    notes: Notes,
    *,
    cost: int,
    most_per_chunk: int = _MOST_PER_CHUNK,
) -> Draws:
    """Draw subjects with replacement.

    ``statistic`` maps (replicates, subjects) counts of how often each was drawn to
    (replicates, statistics), with NaN in the rows that fail.
    """
    return bootstrap(
        partial(_on_counts, statistic, subjects),
        resampling,
        notes,
        cost=cost,
        most_per_chunk=most_per_chunk,
    )


def _on_counts(
    statistic: Callable[[Array], Array],
    subjects: int,
    generators: Sequence[np.random.Generator],
) -> Array:
    drawn = (generator.integers(subjects, size=subjects) for generator in generators)
    counts = [np.bincount(picks, minlength=subjects) for picks in drawn]
    return statistic(np.array(counts, dtype=np.float64))


def resample_clusters(
    statistic: Callable[[Array], Array],
    clusters: Array,
    strata: Array | None,
    resampling: Resampling,
    notes: Notes,
    *,
    cost: int,
) -> Draws:
    """As `resample_subjects`, for subjects in ``clusters`` that lie in ``strata``.

    A stratum of k clusters draws k - 1, which count k/(k - 1) times (Rao and Wu 1988).
    Drawing k would halve the variance of a design with two clusters to a stratum.
    """
    strata = np.zeros(clusters.max() + 1, np.intp) if strata is None else strata
    replicator = partial(_on_cluster_counts, statistic, clusters, strata)
    return bootstrap(replicator, resampling, notes, cost=cost)


def _on_cluster_counts(
    statistic: Callable[[Array], Array],
    clusters: Array,
    strata: Array,
    generators: Sequence[np.random.Generator],
) -> Array:
    sizes, members = np.bincount(strata), np.argsort(strata, kind="stable")
    first = np.repeat(np.cumsum(sizes) - sizes, sizes - 1)
    choices = np.repeat(sizes, sizes - 1)
    drawn = (members[first + generator.integers(choices)] for generator in generators)
    counts = np.array([np.bincount(picks, minlength=len(strata)) for picks in drawn])
    return statistic((counts * (sizes / (sizes - 1))[strata])[:, clusters])


def _run_chunk(replicator: Replicator, seed: int, chunk: range) -> Array:
    keep_freed_memory()  # in a worker too
    generators = [np.random.default_rng([seed, k]) for k in chunk]
    with np.errstate(all="ignore"):  # what goes wrong becomes a failed replicate
        return replicator(generators)


def _report_failures(draws: Draws, notes: Notes) -> None:
    failed = f"{draws.failed:,} of {draws.requested:,} bootstrap replicates failed"
    if len(draws.numbers) < max(2, draws.requested / 2):
        raise ConvergenceError(
            f"{failed}, so there are no standard errors to trust. The data are too "
            "few for this model, or a factor level is rare: simplify the model, or "
            "choose another se=."
        )
    if draws.failed > _MANY_FAILED * draws.requested:
        notes.warn(
            f"{failed} and were left out, so the standard errors may be too small. "
            "A simpler model would fail less often."
        )
    elif draws.failed:
        notes.add(f"{failed} and were left out.")
