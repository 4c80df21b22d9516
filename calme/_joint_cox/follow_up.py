"""The arrays that each estimator takes, and what each gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.scaling import whitener
from calme._trajectories.design import JointDesign
from calme._trajectories.errors import Pair
from calme._trajectories.readings import MarkerReadings

#: From an array of times to the rows f(t)' there: (..., q).
Trajectory = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class FollowUp:
    """n subjects, in the user's units."""

    time: Array  #: (n,)
    event: Array  #: (n,) boolean
    covariates: Array  #: (n, p)
    readings: tuple[MarkerReadings, ...]
    trajectories: tuple[Trajectory, ...]

    @classmethod
    def of(cls, design: JointDesign) -> "FollowUp":
        assert design.survival is not None
        return cls(
            time=design.survival.time,
            event=design.survival.event,
            covariates=design.covariates,
            readings=design.markers.readings,
            trajectories=tuple(visits.design_at for visits in design.markers.visits),
        )

    def take(self, subjects: Array) -> "FollowUp":
        return replace(
            self,
            time=self.time[subjects],
            event=self.event[subjects],
            covariates=self.covariates[subjects],
            readings=tuple(readings.take(subjects) for readings in self.readings),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Scaling:
    """The change to white covariates, and to markers of unit spread around their mean line."""

    centre: Array  #: (p,)
    basis: Array  #: (p, p)
    origins: tuple[Array, ...]  #: (q,) the features of each marker's pooled trajectory
    scales: Array  #: (markers,)

    @classmethod
    def of(cls, data: FollowUp) -> "Scaling":
        centre = data.covariates.mean(axis=0)
        origins = [np.linalg.lstsq(r.design, r.w, rcond=None)[0] for r in data.readings]
        pairs = zip(data.readings, origins, strict=True)
        return cls(
            centre=centre,
            basis=whitener(data.covariates - centre)
            if len(centre)
            else np.empty((0, 0)),
            origins=tuple(origins),
            scales=np.array([np.std(r.w - r.design @ origin) for r, origin in pairs]),
        )

    def apply(self, data: FollowUp) -> FollowUp:
        markers = zip(data.readings, self.origins, self.scales, strict=True)
        return replace(
            data,
            covariates=(data.covariates - self.centre) @ self.basis,
            readings=tuple(
                replace(r, w=(r.w - r.design @ origin) / scale)
                for r, origin, scale in markers
            ),
        )

    @property
    def units(self) -> Array:
        """The matrix that takes (η, γ) back to the user's units."""
        p = len(self.centre)
        units = np.diag(np.append(np.ones(p), 1 / self.scales))
        units[:p, :p] = self.basis
        return units


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardEstimate:
    """η, γ and then the entries of the errors' covariance, in the user's units."""

    pairs: tuple[Pair, ...]  #: the markers of each entry
    values: Array  #: (k + s,)
    influences: Array  #: (k + s, n)
    model_covariance: Array | None  #: (k + s, k + s), which may have NaN for the errors
    counted: Array  #: (n,) True for an event that the method could use
    expected: Array  #: (n,) each subject's expected events while at risk
