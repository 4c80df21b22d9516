"""Sums over the risk sets of survival data, in linear time after one sort.

A tie of d events is d steps. At step l, Efron's rule leaves the tied rows in the risk set
with the weight 1 - l/d; Breslow's leaves them whole. Rows lie on the last axis.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskSets:
    """The J distinct event times, by stratum and then by time, and the k steps."""

    times: Array  #: (J,)
    strata: Array  #: (J,)
    first: Array  #: (rows,) a row is at risk at the times first ≤ j < stop
    stop: Array  #: (rows,)
    events: Array  #: (k,) the row of each step's event
    step_time: Array  #: (k,) its j, ascending
    removed: Array | None  #: (k,) l/d; None if no step removes anything

    @classmethod
    def of(
        cls,
        time: Array,
        event: Array,
        *,
        entry: Array | None = None,
        strata: Array | None = None,
        efron: bool = True,
    ) -> "RiskSets":
        """``event`` is boolean, and ``strata`` numbers the strata from 0."""
        ends = time if entry is None else np.concatenate([time, entry])
        distinct, rank = _ranks(ends)
        base = (
            np.zeros(len(time), np.intp) if strata is None else strata * len(distinct)
        )
        key, events = base + rank[: len(time)], np.flatnonzero(event)
        events = events[np.argsort(key[events], kind="stable")]
        keys, starts, ties = np.unique(
            key[events], return_index=True, return_counts=True
        )
        step_time = np.repeat(np.arange(len(keys)), ties)
        removed = (np.arange(len(events)) - starts[step_time]) / ties[step_time]
        entered = base - 1 if entry is None else base + rank[len(time) :]
        return cls(
            times=distinct[keys % len(distinct)],
            strata=keys // len(distinct),
            first=np.searchsorted(keys, entered, "right"),
            stop=np.searchsorted(keys, key, "right"),
            events=events,
            step_time=step_time,
            removed=removed if efron and removed.any() else None,
        )

    def by_time(self, steps: Array) -> Array:
        """Add (k,) values over the steps of each time: (J,)."""
        return np.bincount(self.step_time, steps, len(self.times))

    def tie_means(self, steps: Array) -> Array:
        """Replace (k,) values by their mean over the steps of the same time."""
        return (self.by_time(steps) / np.bincount(self.step_time))[self.step_time]

    def at_risk(self, values: Array) -> Array:
        """Add (rows,) values over each time's risk set: (J,)."""
        size = len(self.times) + 1
        change = np.bincount(self.stop, values, size)
        if self.first.any():
            change -= np.bincount(self.first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    def totals(self, values: Array) -> Array:
        """Add (rows,) values over each step's risk set: (k,)."""
        totals = self.at_risk(values)[self.step_time]
        if self.removed is None:
            return totals
        return totals - self.removed * self.by_time(values[self.events])[self.step_time]

    def exposures(self, steps: Array) -> Array:
        """The transpose of `totals`: add (k,) values while each row is at risk."""
        running = np.concatenate([[0], np.cumsum(self.by_time(steps))])
        sums = running[self.stop] - running[self.first]
        if self.removed is not None:
            sums[self.events] -= self.by_time(self.removed * steps)[self.step_time]
        return sums


def _ranks(values: Array) -> tuple[Array, Array]:
    """The distinct times, and each one's rank. Times apart only by rounding are tied."""
    order = np.argsort(values)
    ordered = values[order]
    is_new = np.append(True, np.diff(ordered) > 1e-13 * np.abs(ordered[1:]))
    rank = np.empty(len(values), dtype=np.intp)
    rank[order] = np.cumsum(is_new) - 1
    return ordered[is_new], rank
