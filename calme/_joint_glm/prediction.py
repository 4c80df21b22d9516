"""The expected endpoint of a subject whose features are seen with error.

Corrected coefficients describe the true X. Applied to x̂ they would give risks that are
too extreme, so they are averaged over the normal distribution of X given the marker.
The naive and calibration fits already describe x̂ and x̃, and use them as they are.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._joint_glm.calibration import Calibrated, Population
from calme._joint_glm.cohort import Coordinates
from calme._joint_glm.scores import PROBIT_SCALE, glm_moments
from calme._trajectories.least_squares import Trajectories


@dataclass(frozen=True, eq=False)
class Predictor:
    method: str
    family: str
    beta: Array  #: (p + q,) in the ``coordinates``
    coordinates: Coordinates
    population: Population

    def __call__(self, z: Array, lines: Trajectories, subjects: Array) -> Array:
        """(n,) for the (n, p) covariates ``z``, each with one of the ``lines``."""
        z, x, inverse_gram = self.coordinates.predictors(
            z, lines.features[:, subjects], lines.inverse_gram[..., subjects]
        )
        kappa, slopes = np.zeros(len(subjects)), self.beta[len(z) :]
        if self.method != "naive":
            features = Calibrated(self.population, z, x, inverse_gram)
            x = features.mean
            if self.method != "calibration":
                kappa = np.einsum("i,ijn,j->n", slopes, features.covariance, slopes)
        eta = self.beta @ np.vstack([z, x])
        if self.family == "binomial":
            eta /= np.sqrt(1 + kappa / PROBIT_SCALE)
        elif self.family == "poisson":
            eta += kappa / 2
        return self.coordinates.response_scale * mean_response(self.family, eta)


def mean_response(family: str, eta: Array) -> Array:
    with np.errstate(over="ignore"):
        return glm_moments(family, eta)[0]
