"""The expected endpoint of a subject whose features are seen with error.

Corrected coefficients describe the true X. Applied to x̂ they would give risks that are
too extreme, so they are averaged over the normal distribution of X given the marker.
The naive and calibration fits already describe x̂ and x̃, and use them as they are.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.families import Family
from calme._joint_glm.calibration import Calibrated, Population
from calme._joint_glm.cohort import Coordinates
from calme._trajectories.least_squares import Trajectories


@dataclass(frozen=True, eq=False)
class Predictor:
    method: str
    family: Family
    beta: Array  #: (p + q,) in the ``coordinates``
    coordinates: Coordinates
    population: Population

    def __call__(
        self, covariates: Array, lines: Trajectories, subjects: Array
    ) -> Array:
        """Predictions for the (n, p) ``covariates``, each with one of the ``lines``: (n,)."""
        covariates, x, inverse_gram = self.coordinates.predictors(
            covariates, lines.features[:, subjects], lines.inverse_gram[..., subjects]
        )
        kappa, slopes = np.zeros(len(subjects)), self.beta[len(covariates) :]
        if self.method != "naive":
            features = Calibrated(self.population, covariates, x, inverse_gram)
            x = features.mean
            if self.method != "calibration":
                kappa = np.einsum("i,ijn,j->n", slopes, features.covariance, slopes)
        eta = self.beta @ np.vstack([covariates, x])
        return self.coordinates.response_scale * self.family.marginal_mean(eta, kappa)
