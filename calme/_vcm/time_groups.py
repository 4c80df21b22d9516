"""Merge sparse or irregular times into groups that have subjects enough for a fit."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups

#: More groups than this add nothing to a smooth over time, and each stays so small that
#: the bias of its ratio estimate does not shrink as the study grows.
MOST_GROUPS = 100


@dataclass(frozen=True, eq=False)
class TimeGroups:
    """T groups of rows, in the order of time."""

    rows: Array  #: (n,) the model's rows, group after group
    groups: Groups  #: of those rows
    time: Array  #: (T,) the mean of each group's times
    lower: Array  #: (T,) the first of them
    upper: Array  #: (T,) the last
    subjects: Array  #: (T,) the number of distinct subjects

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def members(self) -> list[Array]:
        """The rows of each group."""
        return np.split(self.rows, self.groups.starts[1:])

    def keep(self, kept: Array) -> "TimeGroups":
        """The groups where the (T,) ``kept`` is True."""
        return TimeGroups(
            self.rows[kept[self.groups.codes]],
            Groups.from_sizes(self.groups.sizes[kept]),
            *(v[kept] for v in (self.time, self.lower, self.upper, self.subjects)),
        )


def group_times(time: Array, subject: Array, min_subjects: int) -> TimeGroups:
    """Merge times from the left until a group has ``min_subjects`` distinct subjects.

    A short last group joins the one before it. With 0, each time is its own group.
    """
    rows = np.argsort(time, kind="stable")
    time, previous = time[rows], _previous_rows(subject[rows])
    if min_subjects:
        starts = _merge(time, previous, min_subjects, 1)
        if len(starts) > MOST_GROUPS:
            starts = _merge(time, previous, min_subjects, -(-len(time) // MOST_GROUPS))
    else:
        starts = np.unique(time, return_index=True)[1]
    groups = Groups.from_sizes(np.diff(starts, append=len(time)))
    first_visits = previous < starts[groups.codes]
    return TimeGroups(
        rows,
        groups,
        groups.means(time),
        time[starts],
        time[starts + groups.sizes - 1],
        groups.sums(first_visits.astype(np.intp)),
    )


def _previous_rows(subject: Array) -> Array:
    """The last earlier row of the same subject, or -1: (n,)."""
    order = np.argsort(subject, kind="stable")
    previous = np.full(len(subject), -1)
    previous[order[1:]] = np.where(np.diff(subject[order]) == 0, order[:-1], -1)
    return previous


def _merge(time: Array, previous: Array, min_subjects: int, min_rows: int) -> Array:
    """The first row of each group. It gives up once the groups are too many."""
    starts: list[int] = []
    start = 0
    while len(starts) <= MOST_GROUPS and start + min_rows <= len(time):
        newcomers = np.flatnonzero(previous[start:] < start)
        if len(newcomers) < min_subjects:
            break
        starts.append(start)
        last = start + max(newcomers[min_subjects - 1], min_rows - 1)
        start = int(np.searchsorted(time, time[last], "right"))
    return np.array(starts or [0])
