"""The estimators for several markers, whose least-squares features are stacked.

The parameters are (β0, β1), then φ if the endpoint is gaussian, and then the entries of
the errors' covariance Σ. Those come from the markers' residuals alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.inference.sandwich import influence
from calme._joint_glm import roots
from calme._joint_glm.calibration import Population, rough_population
from calme._joint_glm.cohort import Coordinates, Endpoints
from calme._joint_glm.equations import EndpointEquations, naive_equations
from calme._joint_glm.estimators import CONDITIONED, JointProblem
from calme._trajectories.errors import ErrorMoments, Pair, error_patterns
from calme._trajectories.readings import MarkerReadings

SEVERAL_METHODS = (*CONDITIONED, "naive")
#: For the features' distribution, which only reliabilities and predictions use.
_EM_STEPS = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkersProblem:
    """One data set, with the members of a `JointProblem`."""

    cohort: Endpoints
    coordinates: Coordinates
    moments: ErrorMoments
    patterns: Array  #: (s, q, q, n) the error covariance of x̂, per unit of each entry

    methods = SEVERAL_METHODS
    is_flat, population_converged = False, True

    @classmethod
    def of(
        cls,
        family: Family,
        y: Array,
        covariates: Array,
        markers: Sequence[MarkerReadings],
    ) -> "MarkersProblem":
        """From the endpoint (n,), the covariates (n, p) and each marker's readings."""
        imprecision = np.max([marker.lines.imprecision for marker in markers], axis=0)
        given = Endpoints(
            family=family,
            y=y,
            covariates=covariates.T,
            x=np.vstack([marker.lines.features for marker in markers]),
            imprecision=imprecision,
        )
        coordinates, moments = Coordinates.of(given), ErrorMoments.of(markers)
        return cls(
            cohort=coordinates.endpoints(given),
            coordinates=coordinates,
            moments=moments,
            patterns=coordinates.error(error_patterns(markers, moments.pairs)),
        )

    @property
    def pairs(self) -> tuple[Pair, ...]:
        return self.moments.pairs

    @cached_property
    def population(self) -> Population:
        """Its error variance is 1: the whole error covariance stands in for A."""
        return rough_population(self.cohort, self.error(), 1.0, _EM_STEPS)

    def error(self, root: Array | None = None) -> Array:
        """The error covariance of x̂, which is the same at every root: (q, q, n)."""
        return np.tensordot(self.moments.estimate, self.patterns, 1)

    def solve(self, method: str) -> Array | None:
        with np.errstate(all="ignore"):  # a step too far is refused as not finite
            if method == "naive":
                theta = roots.naive_root(self.cohort)
            else:
                theta = roots.known_error_root(
                    CONDITIONED[method], self.cohort, self.error()
                )
        return None if theta is None else np.append(theta, self.moments.estimate)

    def influences(self, method: str, root: Array) -> Array:
        cohort, theta = self.cohort, root[: -len(self.pairs)]
        on_errors = self.moments.influences
        if method == "naive":
            endpoint = naive_equations(cohort, theta)
            scores = endpoint.scores()
        else:
            score = CONDITIONED[method]
            endpoint = EndpointEquations(score, cohort, cohort.x, self.error(), theta)
            slopes = [endpoint.derivative(0 * cohort.x, each) for each in self.patterns]
            scores = endpoint.scores() + np.transpose(slopes) @ on_errors
        return np.vstack([influence(scores, endpoint.jacobian()), on_errors])

    def replicate(self, method: str, counts: Array, size: int) -> Array:
        replicates = np.full((len(counts), size), np.nan)
        for k, copies in enumerate(counts.astype(np.intp)):
            subjects = np.repeat(np.arange(len(copies)), copies)
            resample = MarkersProblem(
                cohort=self.cohort.take(subjects),
                coordinates=self.coordinates,
                moments=self.moments.take(subjects),
                patterns=self.patterns.take(subjects, axis=-1),
            )
            if (root := resample.solve(method)) is not None:
                replicates[k] = root
        return replicates


Problem = JointProblem | MarkersProblem
