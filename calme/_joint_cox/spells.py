"""Follow-up, cut at the visits into spells in which no new reading arrives."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._joint_cox.follow_up import FollowUp
from calme._trajectories.readings import MarkerReadings

#: Times this close, as a share of their size, are one time.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class Spells:
    """m intervals (start, stop], in each of which every marker has been read."""

    subject: Array  #: (m,)
    start: Array  #: (m,)
    stop: Array  #: (m,)
    event: Array  #: (m,) True if the spell ends in the subject's event
    latest: Array  #: (markers, m) the last reading so far

    @classmethod
    def of(cls, data: FollowUp) -> "Spells":
        # Complex numbers sort by their real part, and then by their imaginary one.
        keys = [readings.subject + 1j * readings.time for readings in data.readings]
        # Each marker's are in order, which a stable sort uses and np.unique does not.
        visits = np.sort(np.concatenate(keys), kind="stable")
        visits = visits[np.diff(visits, prepend=-1) != 0]
        visits = visits[
            visits.imag < data.time[visits.real.astype(np.intp)] * (1 - _ROUNDING)
        ]
        subject = visits.real.astype(np.intp)
        is_last = np.diff(subject, append=-1) != 0
        latest = np.array([np.searchsorted(key, visits, "right") - 1 for key in keys])
        firsts = np.array(
            [readings.groups.starts[subject] for readings in data.readings]
        )
        spells = cls(
            subject=subject,
            start=visits.imag,
            stop=np.where(is_last, data.time[subject], np.roll(visits.imag, -1)),
            event=is_last & data.event[subject],
            latest=latest,
        )
        return spells.where(np.asarray((latest >= firsts).all(axis=0)))

    def where(self, kept: Array) -> "Spells":
        return Spells(
            **{f.name: getattr(self, f.name)[..., kept] for f in fields(self)}
        )

    def by_subject(self, values: Array, n: int) -> Array:
        """Add the (k, m) ``values`` within subjects: (k, n)."""
        return np.array([np.bincount(self.subject, row, n) for row in values])


def running_sums(readings: MarkerReadings, values: Array) -> Array:
    """Each subject's sums of (..., rows) ``values``, up to each of its readings."""
    columns = pd.DataFrame(values.reshape(-1, values.shape[-1]).T)
    sums = columns.groupby(readings.subject).cumsum().to_numpy()
    return np.asarray(sums.T.reshape(values.shape))
