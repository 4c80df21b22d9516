"""The expected endpoint of a subject whose features are seen with error.

Corrected coefficients describe the true X. Applied to x̂ they would give risks that are
too extreme, so they are averaged over the distribution of X given the markers: the
mixture's own, or else a normal one. The naive and calibration fits already describe x̂
and x̃, and use them as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._joint_glm.calibration import Calibrated, Population
from calme._joint_glm.cohort import Coordinates
from calme._joint_glm.mixture.estimate import Mixture
from calme._joint_glm.mixture.likelihood import Components, MixtureParameters
from calme._joint_glm.several import MarkersProblem, Problem
from calme._trajectories.errors import Pair, error_patterns
from calme._trajectories.readings import MarkerReadings


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    method: str
    family: Family
    beta: Array  #: (p + q,) in the ``coordinates``
    coordinates: Coordinates
    population: Population
    mixture: MixtureParameters | None
    pairs: tuple[Pair, ...]
    error_shape: Array  #: (s,) the entries of Σ, over the population's error variance

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: str,
        root: Array,
        mixture: Mixture | None,
    ) -> "Predictor":
        is_several = isinstance(problem, MarkersProblem)
        return cls(
            method=method,
            family=problem.cohort.family,
            beta=root[: len(problem.coordinates.basis)],
            coordinates=problem.coordinates,
            population=problem.population,
            mixture=None if mixture is None else mixture.parts,
            pairs=problem.pairs,
            error_shape=root[-len(problem.pairs) :] if is_several else np.ones(1),
        )

    def __call__(
        self, covariates: Array, markers: Sequence[MarkerReadings], subjects: Array
    ) -> Array:
        """Predictions for (rows, p) ``covariates``; NaN where a subject has too few visits."""
        determined = np.logical_and.reduce([m.lines.determined for m in markers])
        known = np.append(determined, False)[subjects]
        x = np.vstack([marker.lines.features for marker in markers])
        error = np.tensordot(self.error_shape, error_patterns(markers, self.pairs), 1)
        values, subjects = np.full(len(known), np.nan), subjects[known]
        if len(subjects):
            values[known] = self.coordinates.response_scale * self._mean(
                *self.coordinates.predictors(covariates[known].T, x[:, subjects]),
                self.coordinates.error(error[..., subjects]),
            )
        return values

    def _mean(self, covariates: Array, x: Array, inverse_gram: Array) -> Array:
        if self.mixture is not None:
            regressors = self.population.regressors(covariates)
            return Components(
                self.mixture, covariates, regressors, x, inverse_gram
            ).risk()
        kappa, slopes = np.zeros(x.shape[1]), self.beta[len(covariates) :]
        if self.method != "naive":
            features = Calibrated(self.population, covariates, x, inverse_gram)
            x = features.mean
            if self.method != "calibration":
                kappa = np.einsum("i,ijn,j->n", slopes, features.covariance, slopes)
        return self.family.marginal_mean(self.beta @ np.vstack([covariates, x]), kappa)
