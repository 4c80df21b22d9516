"""What the conditional score knows of each subject at each event.

At an event's time u, a marker's least-squares fit to the readings before u gives
m = f(u)'x̂, whose error variance is θσ², with θ = f(u)'Af(u). The table of events by
subjects is made in blocks, so that memory stays linear.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._joint_cox.follow_up import FollowUp
from calme._joint_cox.spells import Spells, running_sums
from calme._trajectories.errors import Pair, cross_pattern
from calme._trajectories.least_squares import solve_products
from calme._trajectories.readings import MarkerReadings

#: A subject whose θ is larger is not at risk yet: such wild values spoil the root.
LARGEST_ERROR = 5.0
#: Pairs of an event and a subject in one block, and in all of them if they are kept.
_BLOCK_CELLS, _KEPT_CELLS = 50_000, 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskBlock:
    """e events, by the r spells that may be at risk at any of them."""

    spells: Array  #: (r,)
    own: Array  #: (e,) the position among those of the event's own spell
    at_risk: Array  #: (e, r)
    values: Array  #: (markers, e, r) m
    patterns: (
        Array  #: (s, e, r) the error covariances of m, per unit of each entry of Σ
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class RunningFits:
    """The least-squares fits in each of m spells, and the events that can be used."""

    spells: Spells
    pairs: tuple[Pair, ...]
    features: list[Array]  #: (q, m) for each marker
    patterns: list[Array]  #: (q_j, q_l, m) for each pair
    events: Array  #: (events,) their spells, by time
    designs: list[Array]  #: (events, q) f(u) for each marker
    subjects: int

    @classmethod
    def of(cls, data: FollowUp, pairs: tuple[Pair, ...]) -> "RunningFits":
        spells, markers = Spells.of(data), data.readings
        fits = list(map(_running_fit, markers))
        spells = spells.where(
            np.all(
                [f[2][last] for f, last in zip(fits, spells.latest, strict=True)],
                axis=0,
            )
        )
        features, inverses = (
            [
                fit[part][..., last]
                for fit, last in zip(fits, spells.latest, strict=True)
            ]
            for part in (0, 1)
        )
        events = np.flatnonzero(spells.event)
        events = events[np.argsort(spells.stop[events])]
        designs = [trajectory(spells.stop[events]) for trajectory in data.trajectories]
        errors = [
            np.einsum("ei,ije,ej->e", f, inverse[..., events], f)
            for f, inverse in zip(designs, inverses, strict=True)
        ]
        usable = _is_precise(errors)
        return cls(
            spells=spells,
            pairs=pairs,
            features=features,
            patterns=[_pattern(markers, inverses, spells, *pair) for pair in pairs],
            events=events[usable],
            designs=[design[usable] for design in designs],
            subjects=len(data.time),
        )

    def blocks(self) -> Iterator[RiskBlock]:
        is_small = len(self.events) * self.subjects <= _KEPT_CELLS
        return iter(self._kept) if is_small else self._made()

    @cached_property
    def _kept(self) -> list[RiskBlock]:
        return list(self._made())

    def _made(self) -> Iterator[RiskBlock]:
        # A block of many events would span many spells of each subject.
        step = int(np.clip(_BLOCK_CELLS // self.subjects, 1, 32))
        for first in range(0, len(self.events), step):
            yield self._block(slice(first, first + step))

    def _block(self, events: slice) -> RiskBlock:
        start, stop = self.spells.start, self.spells.stop
        times, designs = stop[self.events[events]], [f[events] for f in self.designs]
        spells = np.flatnonzero((start < times[-1]) & (stop >= times[0]))
        values = [f @ x[:, spells] for f, x in zip(designs, self.features, strict=True)]
        patterns = np.array(
            [
                (designs[j][:, :, None] * designs[k][:, None]).reshape(len(times), -1)
                @ pattern[..., spells].reshape(-1, len(spells))
                for (j, k), pattern in zip(self.pairs, self.patterns, strict=True)
            ]
        )
        own = np.searchsorted(spells, self.events[events])
        at_risk = (start[spells] < times[:, None]) & (stop[spells] >= times[:, None])
        at_risk &= _is_precise(patterns[: len(designs)])
        at_risk[np.arange(len(own)), own] = True
        return RiskBlock(
            spells=spells,
            own=own,
            at_risk=at_risk,
            values=np.array(values),
            patterns=patterns,
        )


def _is_precise(errors: Sequence[Array] | Array) -> Array:
    """With even visits θ can equal its limit, and rounding must not decide."""
    return np.asarray(np.max(errors, axis=0) <= LARGEST_ERROR + 1e-8)


def _running_fit(readings: MarkerReadings) -> tuple[Array, Array, Array]:
    """x̂, A and whether they are determined, up to each reading."""
    columns = np.vstack([readings.design.T, readings.w])
    sizes = np.arange(len(readings.w)) - readings.groups.starts[readings.subject] + 1
    return solve_products(running_sums(readings, columns[:, None] * columns), sizes)


def _pattern(
    markers: Sequence[MarkerReadings],
    inverses: list[Array],
    spells: Spells,
    j: int,
    k: int,
) -> Array:
    if j == k:
        return inverses[j]
    own, other = markers[j].shared_with(markers[k])
    partners = np.zeros((markers[k].design.shape[1], len(markers[j].w)))
    partners[:, own] = markers[k].design[other].T
    gram = running_sums(markers[j], markers[j].design.T[:, None] * partners)
    return cross_pattern(inverses[j], gram[..., spells.latest[j]], inverses[k])
