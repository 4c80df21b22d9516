"""What the fits of a `Design` share: a linear predictor, and all that follows from it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.report import diagnostics
from calme._core.report.canvas import plot_residuals
from calme._core.results import intervals
from calme._core.results.coefficients import Coefficients
from calme._core.results.likelihood import CORRECTED, Likelihood, UndefinedError
from calme._core.results.means_fit import MeansFit
from calme._core.results.predictor import SCALES, LinearPredictor
from calme._core.results.random_effects import RandomEffectsFit
from calme._core.results.ratios import ratio_name
from calme._core.results.residuals import quantile_residuals
from calme._core.results.subject_errors import with_subjects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIAGNOSTIC_PLOTS = ("residuals", "quantiles", "influence")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(MeansFit):
    """A fit whose coefficients make a linear predictor from the columns of a design."""

    _design: Design

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values of the rows used, on the data's index and the observed scale."""
        return self._sample.by_row(self._fitted())

    @property
    def resid(self) -> pd.Series:
        """The observed response minus the fitted values."""
        return self._sample.by_row(self._design.y - self._fitted())

    @property
    def unadjusted(self) -> "RegressionFit":
        """The same model without the correction; itself, if it has none."""
        return self

    @property
    def rsquared(self) -> float:
        """The share of the variance that least squares explains, beyond any offset."""
        likelihood, design = self._likelihood(), self._design
        if isinstance(likelihood, str) or likelihood.residual_ss is None:
            other = "" if isinstance(likelihood, str) else ", and compare fits by .aic"
            raise UndefinedError(
                "R² is defined only for ordinary least squares, without a correction or "
                f"a sampling design. Test terms with .anova(){other}."
            )
        y, weights = design.y - design.offset, design.prior_weights
        centre = np.average(y, weights=weights) if design.fixed.terms.intercept else 0
        return float(1 - likelihood.residual_ss / (weights @ (y - centre) ** 2))

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        total = self.nobs - self._design.fixed.terms.intercept
        return 1 - (1 - self.rsquared) * total / (self.nobs - len(self.params))

    def plot(self, kind: str = "residuals", *, ax: Any = None) -> "Figure":
        """Draw a diagnostic plot, and return the figure.

        ``kind`` is ``"residuals"`` (against the fitted values), ``"quantiles"`` (of the
        residuals, against the normal's) or ``"influence"``.
        """
        if _options.choice("kind", kind, DIAGNOSTIC_PLOTS) == "influence":
            return diagnostics.plot_influence(self.influence(), ax)
        if kind == "residuals":
            return plot_residuals(
                self.fittedvalues.to_numpy(), self.resid.to_numpy(), ax
            )
        fitted, alpha = self._fitted(), getattr(self, "alpha", None)
        return diagnostics.plot_quantiles(
            *quantile_residuals(self._design, fitted, alpha), ax
        )

    @abstractmethod
    def _fitted(self) -> Array:
        """The fitted values, in model order: (rows,)."""

    @property
    def _ratio(self) -> str | None:
        return ratio_name(self._design)

    @property
    def _fixed(self) -> Matrix:
        return self._design.fixed

    @property
    def _corrected_design(self) -> Design:
        """The design with the values that the coefficients describe: the true ones."""
        return self._design

    def _likelihood(self) -> Likelihood | str:
        return CORRECTED

    def _all_coefficients(self) -> Coefficients:
        """Those of `params`, and then those of `_smooth_columns`."""
        if self._design.smooths:
            raise CalmeError(
                "This method gives no joint covariance of the curve and the "
                "coefficients, which means and intervals need. Use method='likelihood'."
            )
        return self._coefficients

    def _smooth_columns(self, frame: Frame) -> Array:
        """The columns of the population's curves on these rows: (rows, columns)."""
        return np.empty((frame.sample.rows, 0))

    def _linear_predictor(self) -> LinearPredictor:
        return LinearPredictor(
            design=self._corrected_design,
            coefficients=self._all_coefficients(),
            further_columns=self._smooth_columns,
        )

    def _intervals(
        self,
        new: Data,
        interval: str,
        alpha: float,
        *,
        level: str = "population",
        scale: str = "response",
        undistorted: bool = True,
    ) -> pd.DataFrame:
        """What ``predict(interval=...)`` returns."""
        predictor = self._linear_predictor()
        design = predictor.design
        of_rows = intervals.wants_new_rows(design, interval, undistorted)
        own = _options.choice("level", level, ["subject", "population"]) == "subject"
        on_response = _options.choice("scale", scale, SCALES) == "response"
        random = design.random is not None and (own or of_rows)
        predictions = intervals.population_predictions(predictor, new, random=random)
        if random:
            assert isinstance(self, RandomEffectsFit)
            predictions = with_subjects(predictions, predictor, self, own=own)
        if of_rows:
            weights = intervals.prior_weights(design, predictions)
            variance = predictions.variance + self._noise(predictor) / weights
            predictions = replace(predictions, variance=variance)
        return intervals.interval_table(predictor, predictions, alpha, on_response)

    def _noise(self, predictor: LinearPredictor) -> float:
        """The residual variance of the undistorted response."""
        if (scale := getattr(self, "scale", None)) is not None:
            return float(scale)
        design, x = predictor.design, predictor.fitted_rows()
        residuals = design.y - design.offset - x @ predictor.coefficients.estimate
        return float(design.prior_weights @ residuals**2 / (len(x) - x.shape[1]))
