"""The naive fit: Cox's model on each marker's last reading, carried forward."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calme._core.arrays import Array
from calme._core.design.survival import Survival
from calme._core.outcomes.cox import Cox, CoxProblem
from calme._joint_cox.follow_up import FollowUp, HazardEstimate
from calme._joint_cox.spells import Spells
from calme._trajectories.errors import ErrorMoments
from calme._trajectories.readings import MarkerReadings


@dataclass(frozen=True, eq=False)
class LastReading:
    """The rows of a Cox model with time-varying predictors."""

    data: FollowUp
    spells: Spells
    columns: Array  #: (m, k)

    @classmethod
    def of(cls, data: FollowUp) -> "LastReading":
        spells = Spells.of(data)
        pairs = zip(data.readings, spells.latest, strict=True)
        markers = [_visit_means(readings)[latest] for readings, latest in pairs]
        return cls(
            data, spells, np.column_stack([data.covariates[spells.subject], *markers])
        )

    @property
    def survival(self) -> Survival:
        return Survival(self.spells.stop, self.spells.event, self.spells.start)

    def fit(self) -> Cox | None:
        return CoxProblem.of(self.columns, self.survival).fit()

    def estimate(self, cox: Cox) -> HazardEstimate:
        n, spells, errors = (
            len(self.data.time),
            self.spells,
            ErrorMoments.of(self.data.readings),
        )
        scores = spells.by_subject(cox.score_residuals(), n)
        influences = cox.problem.basis @ np.linalg.solve(cox.information, scores)
        counted, expected = spells.by_subject(np.array([spells.event, cox.expected]), n)
        unknown = np.diag(np.full(len(errors.pairs), np.nan))
        return HazardEstimate(
            pairs=errors.pairs,
            values=np.append(cox.coefficients, errors.estimate),
            influences=np.vstack([influences, errors.influences]),
            model_covariance=linalg.block_diag(cox.covariance, unknown),
            counted=counted > 0,
            expected=expected,
        )


def _visit_means(readings: MarkerReadings) -> Array:
    """Each reading, averaged with the subject's others at the same time: (rows,)."""
    key = readings.subject + 1j * readings.time
    visit = np.cumsum(np.append(False, key[1:] != key[:-1]))
    return (np.bincount(visit, readings.w) / np.bincount(visit))[visit]
