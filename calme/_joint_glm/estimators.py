"""The estimators for one marker, behind one interface.

Each gives the parameters (β0, β1), then φ if the endpoint is gaussian, and then σ².
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.inference.sandwich import influence
from calme._core.numerics.mixed import Batch, MixedEstimates, MixedProblem
from calme._joint_glm import roots, scores
from calme._joint_glm.calibration import Calibrated, Population, marker_model
from calme._joint_glm.cohort import Cohort, Coordinates, Parameters
from calme._joint_glm.equations import (
    System,
    conditioned_system,
    naive_equations,
    residual_score,
)
from calme._joint_glm.mixture.estimate import Mixture
from calme._trajectories.least_squares import Trajectories

METHODS = {
    "mixture": "penalised likelihood; the features are a mixture of two normals",
    "conditional": "conditional score",
    "sufficiency": "sufficiency score",
    "calibration": "regression calibration",
    "refined": "refined regression calibration",
    "naive": "naive: least-squares features, not corrected for their error",
}
BINARY_ONLY = ("mixture", "refined")
CONDITIONED = {"conditional": scores.conditional, "sufficiency": scores.sufficiency}
CALIBRATED = {"calibration": scores.plug_in, "refined": scores.refined}


@dataclass(frozen=True, eq=False)
class JointProblem:
    """One data set, ready for any of the estimators."""

    cohort: Cohort
    coordinates: Coordinates
    marker: MixedProblem
    marker_fit: MixedEstimates

    pairs = ((0, 0),)  #: the entries of the errors' covariance that are estimated

    @classmethod
    def of(
        cls, family: Family, y: Array, covariates: Array, lines: Trajectories
    ) -> "JointProblem":
        """From the endpoint (n,), the covariates (n, p) and the subjects' own fits."""
        given = Cohort(
            family=family,
            y=y,
            covariates=covariates.T,
            x=lines.features,
            imprecision=lines.imprecision,
            inverse_gram=lines.inverse_gram,
            rss=lines.rss,
            df_resid=lines.df_resid,
        )
        coordinates = Coordinates.of(given, lines.error_variance**0.5)
        cohort, design = coordinates.cohort(given), coordinates.design(lines)
        marker = marker_model(cohort, lines, design, coordinates.marker_scale)
        return cls(cohort, coordinates, marker, marker.fit())

    @property
    def methods(self) -> list[str]:
        """Those that suit the endpoint."""
        is_binary = self.cohort.family.is_binary
        return [name for name in METHODS if is_binary or name not in BINARY_ONLY]

    @property
    def population(self) -> Population:
        return Population.of(self.marker_fit)

    @property
    def is_flat(self) -> bool:
        """Whether some combination of the true features seems not to vary."""
        return bool(self.marker_fit.singular[0])

    @property
    def population_converged(self) -> bool:
        return bool(self.marker_fit.converged[0])

    @cached_property
    def mixture(self) -> Mixture | None:
        return Mixture.fit(self.cohort)

    def error(self, root: Array | None = None) -> Array:
        """The error covariance of x̂, at a ``root`` or by the mixed model: (q, q, n)."""
        if root is None:
            return self.population.error_variance * self.cohort.inverse_gram
        variance = Parameters.of(root, self.cohort.family).error_variance
        return variance * self.cohort.inverse_gram

    def solve(self, method: str) -> Array | None:
        """The parameters, in the cohort's coordinates; None if there is no root."""
        if method == "mixture":
            return None if self.mixture is None else self.mixture.root
        return _solve(method, self.cohort, self.marker_fit, 0)

    def system(self, method: str, parameters: Array) -> System:
        """All the equations that ``method`` solves: θ's come first, and σ²'s last."""
        cohort, parts = self.cohort, Parameters.of(parameters, self.cohort.family)
        theta = parts.endpoint
        if method in CONDITIONED:
            return conditioned_system(CONDITIONED[method], cohort, parameters)
        if method in CALIBRATED:
            features = _calibrate(self.population, cohort)
            return features.stacked_system(CALIBRATED[method], cohort, theta)
        glm = naive_equations(cohort, theta)
        own, own_slope = residual_score(cohort, parts.error_variance)
        jacobian = np.pad(glm.jacobian(), (0, 1))
        jacobian[-1, -1] = own_slope.sum()
        return System(np.vstack([glm.scores(), own]), jacobian)

    def influences(self, method: str, root: Array) -> Array:
        """How each subject moves the ``root``: (parameters, n)."""
        if method == "mixture":
            assert self.mixture is not None
            return self.mixture.influences()
        return influence(*self.system(method, root))[[*range(len(root) - 1), -1]]

    def replicate(self, method: str, counts: Array, size: int) -> Array:
        """The roots under (replicates, n) ``counts``: (replicates, ``size``)."""
        fits = self.marker_fit
        if method in CALIBRATED:
            labels = np.indices(counts.shape)[0]
            fits = self.marker.refit(Batch.from_labels(labels, counts), fits)
        replicates = np.full((len(counts), size), np.nan)
        for k, copies in enumerate(counts.astype(np.intp)):
            subjects = np.repeat(np.arange(len(copies)), copies)
            if not self.cohort.df_resid[subjects].any():
                continue
            if method == "mixture":
                assert self.mixture is not None
                root = self.mixture.refit(subjects)
            else:
                root = _solve(method, self.cohort.take(subjects), fits, k)
            if root is not None:
                replicates[k] = root
        return replicates


def _solve(
    method: str, cohort: Cohort, fits: MixedEstimates, problem: int
) -> Array | None:
    """``fits`` holds, as its ``problem``, the cohort's mixed model if that is needed."""
    with np.errstate(all="ignore"):  # a step too far is refused as not finite
        if method in CONDITIONED:
            return roots.conditioned_root(CONDITIONED[method], cohort)
        if method not in CALIBRATED:
            theta, variance = roots.naive_root(cohort), cohort.error_variance
        elif fits.converged[problem] and not fits.singular[problem]:
            population = Population.of(fits, problem)
            features, variance = _calibrate(population, cohort), fits.scale[problem]
            theta = (
                roots.refined_root(cohort, features)
                if method == "refined"
                else roots.plug_in_root(cohort, features.mean, features.covariance)
            )
        else:
            return None
    return None if theta is None else np.append(theta, variance)


def _calibrate(population: Population, cohort: Cohort) -> Calibrated:
    return Calibrated(population, cohort.covariates, cohort.x, cohort.inverse_gram)
