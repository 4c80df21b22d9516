"""A fit's likelihood, as information criteria and tests of nested fits need it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import CalmeError

CORRECTED = (
    "A corrected fit has no likelihood, as its variables were themselves estimated. "
    "Test its terms with .anova() or .wald_test()."
)


class UndefinedError(CalmeError, AttributeError):
    """A member that means nothing for this fit. ``hasattr`` is False for it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood:
    """A maximised log-likelihood, with all its constants."""

    value: float
    parameters: float  #: variances included; effective ones for a penalised curve
    observations: int  #: the n of BIC: the rows, or a Cox model's events
    #: If ``value`` is restricted (REML): refits by ML, and gives that likelihood.
    by_ml: "Callable[[], Likelihood] | None" = None
    residual_ss: float | None = None  #: weighted; only for least squares

    @classmethod
    def of_least_squares(
        cls, residuals: Array, weights: Array, coefficients: int
    ) -> "Likelihood":
        """The normal likelihood, from (rows,) unweighted residuals and their weights."""
        rows, squares = len(residuals), float(weights @ residuals**2)
        with np.errstate(divide="ignore"):
            deviance = rows * (np.log(2 * np.pi * squares / rows) + 1)
        return cls(
            value=float(np.log(weights).sum() - deviance) / 2,
            parameters=coefficients + 1,
            observations=rows,
            residual_ss=squares,
        )

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.value

    @property
    def bic(self) -> float:
        return float(np.log(self.observations)) * self.parameters - 2 * self.value
