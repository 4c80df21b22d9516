"""The fits of `calme.glm`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from calme._calibration.results import CalibratedFit
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.families import Family
from calme._core.families.negative_binomial import NegativeBinomial
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.likelihood import Likelihood, UndefinedError
from calme._core.results.outcome import SURVEYED, OutcomeFit
from calme._distortion.spline.results import RestoredFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GlmFit(OutcomeFit):
    """A generalized linear model."""

    _family: Family  #: with its estimated α
    _eta: Array  #: (rows,)
    _scale: float

    @property
    def scale(self) -> float:
        """The residual variance of a gaussian response, and otherwise 1."""
        return self._scale

    @property
    def alpha(self) -> float:
        """The α in a negative binomial's variance, μ + αμ². R's theta is 1/α."""
        if not isinstance(self._family, NegativeBinomial):
            raise UndefinedError(
                "Only a fit with family='negative_binomial' has an alpha."
            )
        return self._family.alpha

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        design = self._corrected_design
        return float(design.total_weights @ self._family.deviance(design.y, self._eta))

    def predict(
        self,
        new: Data = None,
        *,
        scale: str = "response",
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        Parameters
        ----------
        new
            A table; by default, the rows that were fitted.
        scale
            ``"response"`` for the mean, or ``"link"`` for the linear predictor.
        interval, alpha
            ``"confidence"`` or ``"prediction"``, and one minus its level.

        Returns
        -------
        A Series; with ``interval``, a table of estimates, standard errors and limits.
        """
        if interval is not None:
            return self._intervals(new, interval, alpha, scale=scale)
        return self._predicted(new, scale)

    def _predicted(
        self, new: Data, scale: str, *, true_values: bool = True
    ) -> pd.Series:
        if new is None:
            return self._sample.by_row(self._on_scale(self._eta, scale))
        frame, eta = self._predictor_on(new, true_values=true_values)
        return frame.sample.in_place(self._on_scale(eta, scale))

    def _on_scale(self, eta: Array, scale: str) -> Array:
        is_link = _options.choice("scale", scale, ["response", "link"]) == "link"
        return eta if is_link else self._family.mean(eta)

    def _fitted(self) -> Array:
        return self._family.mean(self._eta)

    def _likelihood(self) -> Likelihood | str:
        design, size = self._design, len(self._coefficients.names)
        if design.survey:
            return SURVEYED
        if self._family.is_linear:
            return Likelihood.of_least_squares(
                design.y - self._eta, design.prior_weights, size
            )
        return Likelihood(
            value=self._family.log_likelihood(
                design.y, self._eta, design.prior_weights
            ),
            parameters=size + self._family.has_scale + self._family.has_alpha,
            observations=self.nobs,
        )

    def _family_fact(self) -> tuple[str, str]:
        text = str(self._family)
        if self._family.has_alpha:
            text += f"; alpha {numbers.number(self.alpha)}"
        if self._family.has_scale:
            text += f"; residual SD {numbers.number(self._scale**0.5)}"
        return "Family", text

    def _facts(self) -> list[tuple[str, str]]:
        return [
            self._family_fact(),
            self._likelihood_fact("maximum likelihood"),
            *self._sample_facts(),
        ]

    def _tables(self) -> list[Table]:
        return [
            self._coefficient_table("Coefficients"),
            *self._ratio_sections(),
            *self._resampling_tables(),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedGlmFit(RestoredFit, GlmFit):
    """A generalized linear model of variables that confounders distort."""

    def predict(
        self,
        new: Data = None,
        *,
        scale: str = "response",
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `GlmFit.predict`, from observed values: ``new`` needs the confounders.

        With ``adjusted=True``, predictors and predictions are undistorted, and it does not.
        """
        adjusted = _options.flag("adjusted", adjusted)
        if interval is not None:
            return self._intervals(
                new, interval, alpha, scale=scale, undistorted=adjusted
            )
        if adjusted:
            return self._predicted(new, scale)
        if new is None:
            return self._sample.by_row(
                self._as_observed(self._on_scale(self._eta, scale))
            )
        frame, eta = self._predictor_on(new, true_values=False)
        return frame.sample.in_place(
            self._as_observed(self._on_scale(eta, scale), frame)
        )

    def _fitted(self) -> Array:
        return self._as_observed(super()._fitted())

    def _facts(self) -> list[tuple[str, str]]:
        return [self._family_fact(), *self._restoration_facts(), *self._sample_facts()]

    def _tables(self) -> list[Table]:
        return [*self._restored_tables("Coefficients"), *self._resampling_tables()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedGlmFit(CalibratedFit, GlmFit):
    """A generalized linear model of predictors that are measured with error."""

    _rescaling_facts: tuple[tuple[str, str], ...]

    def predict(
        self,
        new: Data = None,
        *,
        scale: str = "response",
        calibrated: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `GlmFit.predict`, from readings; with ``calibrated=True``, from true values."""
        calibrated = _options.flag("calibrated", calibrated)
        if interval is not None:
            return self._intervals(
                self._true_values(new),
                interval,
                alpha,
                scale=scale,
                undistorted=calibrated,
            )
        return self._predicted(self._true_values(new), scale, true_values=calibrated)

    def _facts(self) -> list[tuple[str, str]]:
        correction = [*self._calibration.facts(), *self._rescaling_facts]
        return [self._family_fact(), *correction, *self._sample_facts()]

    def _tables(self) -> list[Table]:
        return [*self._calibrated_tables("Coefficients"), *self._resampling_tables()]
