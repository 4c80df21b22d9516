"""The five estimators behind one interface.

Each gives the parameters (β0, β1), then φ if the endpoint is gaussian, and then σ².
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.numerics.mixed import Batch, MixedEstimates, MixedProblem
from calme._joint_glm import roots, scores
from calme._joint_glm.calibration import Calibrated, Population, marker_model
from calme._joint_glm.cohort import Cohort, Coordinates, Parameters
from calme._joint_glm.equations import (
    EndpointEquations,
    System,
    conditioned_system,
    residual_score,
)
from calme._trajectories.least_squares import Trajectories

CONDITIONED = {"conditional": scores.conditional, "sufficiency": scores.sufficiency}
CALIBRATED = {"calibration": scores.plug_in, "refined": scores.refined}


@dataclass(frozen=True, eq=False)
class JointProblem:
    """One data set, ready for any of the estimators."""

    cohort: Cohort
    coordinates: Coordinates
    marker: MixedProblem
    marker_fit: MixedEstimates

    @classmethod
    def of(
        cls, family: Family, y: Array, covariates: Array, lines: Trajectories
    ) -> "JointProblem":
        """From the endpoint (n,), the covariates (n, p) and the subjects' own fits."""
        coordinates = Coordinates.of(family, y, covariates, lines)
        cohort = coordinates.cohort(family, y, covariates, lines)
        design = coordinates.design(lines)
        marker = marker_model(cohort, lines, design, coordinates.marker_scale)
        return cls(cohort, coordinates, marker, marker.fit())

    @property
    def population(self) -> Population:
        return Population.of(self.marker_fit)

    def solve(self, method: str) -> Array | None:
        """The parameters, in the cohort's coordinates; None if there is no root."""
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
        no_error = np.zeros_like(cohort.inverse_gram)
        glm = EndpointEquations(scores.plug_in, cohort, cohort.x, no_error, theta)
        own, own_slope = residual_score(cohort, parts.error_variance)
        jacobian = np.pad(glm.jacobian(), (0, 1))
        jacobian[-1, -1] = own_slope.sum()
        return System(np.vstack([glm.scores(), own]), jacobian)

    def reliability(self, feature_basis: Array) -> Array:
        """var(X) / E var(x̂) in the user's features (section 5 of the paper): (q,)."""
        cohort, population, q = self.cohort, self.population, len(feature_basis)
        covariates = population.with_constant(cohort.covariates)
        # (Z*, X*) = (Z, X) @ basis, so the last rows of its inverse recover X.
        recover = feature_basis @ np.linalg.inv(self.coordinates.basis).T[-q:]
        means = recover @ np.vstack(
            [cohort.covariates, population.means.T @ covariates]
        )
        own = recover[:, -q:]
        true = means.var(axis=1) + np.diag(own @ population.covariance @ own.T)
        error = population.error_variance * cohort.inverse_gram.mean(axis=-1)
        return true / (true + np.diag(own @ error @ own.T))

    def overdispersion(self, parameters: Array) -> tuple[float, float]:
        """Given the sufficient statistic, y's squared residuals over its variance.

        Returns that ratio, which is 1 if the family is right, and its z statistic.
        """
        cohort, parts = self.cohort, Parameters.of(parameters, self.cohort.family)
        error = parts.error_variance * cohort.inverse_gram
        jets = EndpointEquations(
            scores.conditional, cohort, cohort.x, error, parts.endpoint
        ).jets
        assert jets.d is not None
        squares, excess = jets.b[0], 2 * jets.d[0]
        ratio = squares.sum() / (squares - excess).sum()
        return float(ratio), float(excess.sum() / np.linalg.norm(excess))

    def replicate(self, method: str, order: Array, counts: Array) -> Array:
        """, where subject ``order[j]`` counts ``counts[:, j]``: (replicates, parameters)."""
        counts, fits = counts[:, np.argsort(order)], self.marker_fit
        if method in CALIBRATED:
            labels = np.indices(counts.shape)[0]
            fits = self.marker.refit(Batch.from_labels(labels, counts), fits)
        size = len(self.coordinates.basis) + 1 + (self.cohort.family.has_scale)
        replicates = np.full((len(counts), size), np.nan)
        for k, copies in enumerate(counts.astype(np.intp)):
            cohort = self.cohort.take(np.repeat(np.arange(len(copies)), copies))
            root = _solve(method, cohort, fits, k) if cohort.df_resid.any() else None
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
            theta, variance = _naive(cohort), cohort.error_variance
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


def _naive(cohort: Cohort) -> Array | None:
    """The GLM on x̂, with the unbiased dispersion that other software reports."""
    theta = roots.plug_in_root(cohort, cohort.x)
    if theta is not None and cohort.family.has_scale:
        *beta, dispersion = theta
        return np.array(
            [*beta, dispersion * len(cohort.y) / (len(cohort.y) - len(beta))]
        )
    return theta


def _calibrate(population: Population, cohort: Cohort) -> Calibrated:
    return Calibrated(population, cohort.covariates, cohort.x, cohort.inverse_gram)
