"""Fit the mixture to a cohort, and to its resamples."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.curvature import absolute_inverse
from calme._core.progress import progress_bar
from calme._joint_glm.calibration import Calibrated, rough_population, with_constant
from calme._joint_glm.cohort import Cohort
from calme._joint_glm.mixture.bfgs import BfgsMaximum, maximise
from calme._joint_glm.mixture.likelihood import MixtureLikelihood, MixtureParameters
from calme._joint_glm.mixture.start import starting_point

_DIFFERENCE = 1e-6
#: The outer product of the scores is near singular where the components are alike.
_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class Mixture:
    """The maximum, with the inverse of its observed information."""

    likelihood: MixtureLikelihood
    best: BfgsMaximum

    @classmethod
    def fit(cls, cohort: Cohort) -> "Mixture | None":
        """None if the search finds no maximum."""
        covariates, variance = cohort.covariates, cohort.error_variance
        population = rough_population(cohort, cohort.inverse_gram, variance)
        normal = Calibrated(population, covariates, cohort.x, cohort.inverse_gram)
        likelihood = MixtureLikelihood(
            cohort, with_constant(covariates), np.vstack([covariates, normal.mean])
        )
        # A step too far is refused as not finite.
        with np.errstate(all="ignore"), progress_bar("Mixture", None, "pass") as bar:
            start = starting_point(likelihood, normal)
            if start is None:
                return None
            scores = likelihood.scores(start)
            outer = scores @ scores.T
            outer += np.diag(_RIDGE * np.diag(outer) + 1e-3)

            def counted(vector: Array) -> tuple[float, Array]:
                bar.update(1)
                return likelihood(vector)

            best = maximise(counted, start, np.linalg.inv(outer))
            if best is None:
                return None
            moves = best.point + _DIFFERENCE * np.eye(len(start))
            falls = np.array([best.gradient - counted(move)[1] for move in moves])
        inverse = absolute_inverse((falls + falls.T) / (2 * _DIFFERENCE))
        return cls(likelihood, best._replace(inverse_curvature=inverse))

    @property
    def parts(self) -> MixtureParameters:
        return self.likelihood.parts(self.best.point)

    @property
    def root(self) -> Array:
        """β and σ², as the other estimators give them."""
        return _reported(self.parts)

    @property
    def root_gradient(self) -> Array:
        """The derivatives of `root` in the parameters: (p + q + 1, parameters)."""
        gradient = np.eye(len(self.root), len(self.best.point))
        gradient[-1] *= self.root[-1]
        return gradient

    @property
    def covariance(self) -> Array:
        """That of `root`, from the information."""
        return self.root_gradient @ self.best.inverse_curvature @ self.root_gradient.T

    @property
    def log_likelihood(self) -> float:
        """That of y and the marker in the cohort's units, without the penalty."""
        cohort = self.likelihood.cohort
        visits = cohort.df_resid.sum() + cohort.x.size
        jacobian = np.linalg.slogdet(np.moveaxis(cohort.inverse_gram, -1, 0))[1].sum()
        constant = (jacobian - visits * np.log(2 * np.pi)) / 2
        return float(
            self.best.value - self.likelihood.penalty(self.parts)[0] + constant
        )

    def influences(self) -> Array:
        """How each subject moves `root`: (p + q + 1, n)."""
        with np.errstate(over="ignore"):
            scores = self.likelihood.scores(self.best.point)
        return self.root_gradient @ self.best.inverse_curvature @ scores

    def refit(self, subjects: Array) -> Array | None:
        """The `root` of a resample, from this maximum."""
        resample = self.likelihood.take(subjects)
        if np.linalg.matrix_rank(resample.regressors) < len(resample.regressors):
            return None
        best = maximise(resample, self.best.point, self._cautious_inverse())
        return None if best is None else _reported(resample.parts(best.point))

    def _cautious_inverse(self) -> Array:
        information = np.linalg.inv(self.best.inverse_curvature)
        return np.linalg.inv(information + _RIDGE * np.diag(np.diag(information)))


def _reported(parts: MixtureParameters) -> Array:
    return np.append(parts.coefficients, np.exp(parts.log_error_variance))
