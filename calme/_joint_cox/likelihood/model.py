"""The joint model with its scaling and pieces, and the blocks that it cuts data into."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.outcomes.glmm.rules import Rule
from calme._joint_cox.follow_up import FollowUp, Scaling, Trajectory
from calme._joint_cox.likelihood.pieces import Pieces
from calme._joint_cox.likelihood.posterior import FollowUpBlock

#: The most features; the nodes grow as a power of their number.
MOST_FEATURES = 6
#: Subjects times nodes in one block, so that the working arrays stay in the cache.
_BLOCK = 13_000
#: The log of no time at all. A finite one keeps matrix products free of NaN.
_LOG_NOTHING = -200.0


@dataclass(frozen=True, eq=False, kw_only=True)
class JointModel:
    """All that is fixed before the search."""

    scaling: Scaling
    pieces: Pieces
    trajectory: Trajectory
    level: float  #: the marker's mean, at which the baseline hazard applies

    @classmethod
    def of(cls, data: FollowUp) -> "JointModel":
        return cls(
            scaling=Scaling.of(data),
            pieces=Pieces.of(data.time[data.event]),
            trajectory=data.trajectories[0],
            level=float(data.readings[0].w.mean()),
        )

    def rule(self, *, fine: bool = False) -> Rule:
        """The nodes for a fit, or the ``fine`` ones that a far prediction needs."""
        q = len(self.scaling.origins[0])
        if fine:
            return Rule(q, {1: 15, 2: 11, 3: 7, 4: 5}.get(q, 3))
        return Rule(q, 5 if q <= 3 else 3)

    def path(self, times: Array) -> Array:
        """The rows that take (1, X) to the true marker at ``times``: (1 + q, ...)."""
        design = np.moveaxis(self.trajectory(times), -1, 0)
        trend = np.tensordot(self.scaling.origins[0], design, 1) - self.level
        return np.concatenate([[trend / self.scaling.scales[0]], design])

    def blocks(self, data: FollowUp, rule: Rule) -> Iterator[FollowUpBlock]:
        """By length of follow-up, so that the early ones skip the later pieces."""
        data = self.scaling.apply(data)
        (readings,), n = data.readings, len(data.time)
        products = readings.groups.cross_products(
            np.column_stack([readings.design, readings.w])
        )
        regressors = np.vstack([np.ones(n), data.covariates.T])
        size = max(_BLOCK // len(rule.points[0]), 8)
        for subjects in np.array_split(np.argsort(data.time), -(-n // size)):
            time = data.time[subjects]
            points, lengths = self.pieces.quadrature(time)
            path = self.path(np.vstack([points, time]))
            yield FollowUpBlock(
                subjects=subjects,
                event=data.event[subjects].astype(np.float64),
                piece=self.pieces.index(time),
                regressors=regressors.take(subjects, axis=1),
                products=products.take(subjects, axis=-1),
                readings=readings.groups.sizes[subjects],
                end=path[:, -1].copy(),
                path=path[:, :-1].copy(),
                log_lengths=np.log(
                    lengths, np.full_like(lengths, _LOG_NOTHING), where=lengths > 0
                ),
            )
