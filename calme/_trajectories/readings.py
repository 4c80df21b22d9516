"""One marker's readings on arrays, for subjects who may have few of them or none."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups
from calme._trajectories.least_squares import Trajectories


class SparseGroups(Groups):
    """Groups that may be empty. Only their sums of (rows,) values are defined."""

    def sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self)).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkerReadings:
    """Rows are sorted by subject, and then by time."""

    groups: SparseGroups
    row: Array  #: (rows,) the position in the table of visits
    time: Array  #: (rows,) NaN, unless the trajectory is one of a numeric column
    design: Array  #: (rows, q) D, with columns of like size
    w: Array  #: (rows,)

    @classmethod
    def of(cls, subject: Array, subjects: int, **by_row: Array) -> "MarkerReadings":
        """From rows in any order; one whose ``subject`` is -1 is left out."""
        order = np.lexsort((np.nan_to_num(by_row["time"]), subject))
        order = order[subject[order] >= 0]
        return cls(
            groups=SparseGroups(np.bincount(subject[order], minlength=subjects)),
            **{name: values[order] for name, values in by_row.items()},
        )

    @property
    def subject(self) -> Array:
        """Each reading's subject: (rows,)."""
        return self.groups.codes

    @property
    def last_time(self) -> Array:
        """The time of each subject's last reading, or -inf: (n,)."""
        groups = self.groups
        ends = np.where(groups.sizes > 0, groups.starts + groups.sizes - 1, -1)
        return np.append(self.time, -np.inf)[ends]

    @cached_property
    def lines(self) -> Trajectories:
        return Trajectories.fit(self.design, self.w, self.groups)

    def take(self, subjects: Array) -> "MarkerReadings":
        """Some subjects, who may repeat; -1 is a subject without readings."""
        groups = SparseGroups(np.append(self.groups.sizes, 0)[subjects])
        shift = np.append(self.groups.starts, 0)[subjects] - groups.starts
        return self._at(np.arange(len(groups.codes)) + shift[groups.codes], groups)

    def until(self, times: Array) -> "MarkerReadings":
        """Those at or before each subject's time, of (n,) ``times``."""
        rows = np.flatnonzero(self.time <= times[self.subject])
        sizes = np.bincount(self.subject[rows], minlength=len(self.groups))
        return self._at(rows, SparseGroups(sizes))

    def shared_with(self, other: "MarkerReadings") -> tuple[Array, Array]:
        """The readings of two markers at one visit: in one row, or else at one time."""
        pair = (self, other)
        found = _matches(*(r.subject + 1j * r.row for r in pair))
        left = [
            np.setdiff1d(np.flatnonzero(~np.isnan(r.time)), rows)
            for r, rows in zip(pair, found, strict=True)
        ]
        keys = (r.subject[k] + 1j * r.time[k] for r, k in zip(pair, left, strict=True))
        more = _matches(*keys)
        own, others = (np.append(found[k], left[k][more[k]]) for k in (0, 1))
        return own, others

    def _at(self, rows: Array, groups: SparseGroups) -> "MarkerReadings":
        names = ("row", "time", "design", "w")
        return replace(
            self, groups=groups, **{n: getattr(self, n)[rows] for n in names}
        )


def _matches(first: Array, second: Array) -> tuple[Array, Array]:
    return np.intersect1d(first, second, return_indices=True)[1:]
