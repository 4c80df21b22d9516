"""The pieces of time on which the baseline hazard is constant."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array

_MOST_PIECES, _EVENTS_PER_PIECE = 8, 10
#: Gauss-Legendre points and weights on (0, 1), for the cumulative hazard in each piece.
_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_WEIGHTS = np.array([5, 8, 5]) / 18
POINTS_PER_PIECE = len(_POINTS)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each is open on the left, and the last has no end. There is no hazard before them."""

    starts: Array  #: (K,)

    @classmethod
    def of(cls, event_times: Array) -> "Pieces":
        """Cut at quantiles of the events. A piece that ties leave empty joins the one before.

        The first starts just before the first event: where events begin late, a piece
        from 0 would spread its hazard over a time that has none, and bias γ.
        """
        times = np.sort(event_times)
        number = int(np.clip(len(times) // _EVENTS_PER_PIECE, 1, _MOST_PIECES))
        distinct = np.unique(times)
        first = max(0.0, 2 * distinct[0] - distinct[1]) if len(distinct) > 1 else 0.0
        cuts = np.unique(np.quantile(times, np.arange(1, number) / number))
        cuts = cuts[cuts > first]
        events = np.bincount(np.searchsorted(cuts, times), minlength=len(cuts) + 1)
        return cls(np.append(first, cuts[events[1:] > 0]))

    def __len__(self) -> int:
        return len(self.starts)

    def index(self, times: Array) -> Array:
        """The piece that holds each time; the first, for an earlier one."""
        return np.searchsorted(self.starts[1:], times)

    def exposures(self, times: Array) -> Array:
        """How long each of (n,) follow-ups spends in each piece: (K, n)."""
        lengths = np.diff(self.starts, append=np.inf)[:, None]
        return np.clip(times - self.starts[:, None], 0, lengths)

    def quadrature(self, times: Array) -> tuple[Array, Array]:
        """Points and weights, through the last piece that any time reaches: (3k, n)."""
        reached = self.index(times.max()) + 1
        lengths = self.exposures(times)[:reached, None]
        points = self.starts[:reached, None, None] + _POINTS[:, None] * lengths
        weights = _WEIGHTS[:, None] * lengths
        return np.minimum(points, times).reshape(-1, len(times)), weights.reshape(
            -1, len(times)
        )
