"""How much of the least-squares features' variation is not error."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calme._core.arrays import Array
from calme._joint_glm.roots import IMPRECISE
from calme._joint_glm.several import Problem
from calme._trajectories.visits import MarkerSet

#: Below this, a binary endpoint's estimates rest on the assumptions more than on the data.
_POOR = 0.5
#: A reliability within this many of its standard errors of zero may be zero.
_BY_CHANCE = 2


@dataclass(frozen=True, eq=False)
class Reliability:
    """var(X) / E var(x̂), as in section 5 of the paper."""

    features: Array  #: (q,) of the user's features
    #: Of the worst combination, given the covariates, and without the wildest subjects.
    least: float
    #: The most that a feature without any true variance may show.
    floor: float

    @classmethod
    def of(cls, problem: Problem, markers: MarkerSet) -> "Reliability":
        basis = markers.basis  # the trajectories were fitted to the user's D times this
        cohort, population, q = problem.cohort, problem.population, len(basis)
        regressors = population.regressors(cohort.covariates)
        # (Z*, X*) = (Z, X) @ basis, so the last rows of its inverse recover X.
        recover = basis @ np.linalg.inv(problem.coordinates.basis).T[-q:]
        means = recover @ np.vstack(
            [cohort.covariates, population.means.T @ regressors]
        )
        own, omega, error = recover[:, -q:], population.covariance, problem.error()
        true = means.var(axis=1) + np.diag(own @ omega @ own.T)
        noise = np.diag(own @ error.mean(axis=-1) @ own.T)
        usual = error[..., cohort.imprecision <= IMPRECISE].mean(axis=-1)
        least = linalg.eigvals(omega, omega + usual).real.min()
        df = min(readings.lines.df_resid.sum() for readings in markers.readings)
        floor = _BY_CHANCE * np.sqrt(2 / len(cohort.y) + 2 / df)
        return cls(true / (true + noise), float(max(least, 0)), min(floor, _POOR))

    @property
    def is_poor(self) -> bool:
        return self.least < _POOR

    @property
    def may_be_constant(self) -> Array:
        """Which features may not vary at all; all, if only a combination may not: (q,)."""
        alone = self.features < self.floor
        return (alone if alone.any() else ~alone) & (self.least < self.floor)

    def describe(self, names: tuple[str, ...]) -> str:
        """The lowest reliability, as a clause."""
        if self.features.min() < self.least + 0.1:
            lowest = self.features.argmin()
            return f"the reliability of {names[lowest]} is {self.features[lowest]:.2f}"
        return (
            "given the covariates, a combination of the features has a reliability of "
            f"{self.least:.2f}"
        )
