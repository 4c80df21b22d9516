"""What the fits of a `Design` share: a linear predictor, and all that follows from it."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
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
from calme._core.results import intervals, means
from calme._core.results.coefficients import CoefficientFit, Coefficients
from calme._core.results.likelihood import CORRECTED, Likelihood, UndefinedError
from calme._core.results.predictor import LinearPredictor
from calme._core.results.random_effects import RandomEffectsFit
from calme._core.results.ratios import no_ratios, ratio_name
from calme._core.results.residuals import quantile_residuals
from calme._core.results.subject_errors import with_subjects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIAGNOSTIC_PLOTS = ("residuals", "quantiles", "influence")
_SCALES = ("link", "response")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(CoefficientFit):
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

    def marginal_means(
        self,
        factors: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        scale: str = "link",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The model's mean at each level of some variables, as R's emmeans gives it.

        Other factors, and covariates with two values, are averaged over their levels.
        Other covariates are held at their means, and random effects at 0. A corrected
        fit's means are on the undistorted scale.

        Parameters
        ----------
        factors
            A column of the model, or a list of them.
        at
            Values by column, as in ``{"week": [0, 12]}``. Each gets its own rows.
        weights
            ``"equal"`` for each level, or ``"proportional"`` to its rows in the data.
        scale
            ``"link"``, or ``"response"`` to undo the link after averaging.
        alpha
            One minus the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, one for each variable, ``df`` and ``estimable``.

        References
        ----------
        Searle, Speed and Milliken (1980). Population marginal means in the linear
        model. The American Statistician 34, 216-221.

        Examples
        --------
        >>> import calme
        >>> fit = calme.lme("weight ~ cu * week + (1 | id)", calme.datasets.load("dietox"))
        >>> fit.marginal_means("cu", at={"week": 12})["estimate"].round().tolist()
        [99.0, 97.0, 101.0]
        """
        if self._design.survival is not None:
            raise CalmeError(
                "A Cox model has no intercept, and so no means. Use .contrasts() for "
                "hazard ratios, or .predict(new, times=...) for survival."
            )
        on_response = _options.choice("scale", scale, _SCALES) == "response"
        return means.marginal_means(
            self._linear_predictor(),
            factors,
            at,
            weights=weights,
            on_response=on_response,
            alpha=alpha,
        )

    def contrasts(
        self,
        factors: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        reference: Any = None,
        adjust: str | None = None,
        weights: str = "equal",
        exponentiate: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The differences between `marginal_means`, on the scale of the link.

        Parameters
        ----------
        factors, at, weights, alpha
            As for `marginal_means`. Each value in ``at`` has its own family of
            comparisons.
        reference
            Compare each other level with this one. By default all pairs are compared.
        adjust
            How p-values and intervals allow for a family's size: ``"tukey"`` (the
            default for all pairs), ``"dunnett"`` (with ``reference``), ``"holm"``,
            ``"bonferroni"``, ``"sidak"`` or ``"none"``.
        exponentiate
            Give odds, rate or hazard ratios.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, one for each variable in ``at``, ``df``,
            ``adjustment`` and ``estimable``.

        References
        ----------
        Hsu (1996). Multiple Comparisons: Theory and Methods. Chapman and Hall.

        Examples
        --------
        >>> import calme
        >>> fit = calme.lme("weight ~ cu * week + (1 | id)", calme.datasets.load("dietox"))
        >>> fit.contrasts("cu", at={"week": 12})["term"].tolist()
        ['Cu000 - Cu035', 'Cu000 - Cu175', 'Cu035 - Cu175']
        """
        if _options.flag("exponentiate", exponentiate) and self._ratio is None:
            raise no_ratios("exponentiate=True")
        return means.contrasts(
            self._linear_predictor(), factors, at, reference=reference, adjust=adjust,
            weights=weights, as_ratios=exponentiate, alpha=alpha,
        )  # fmt: skip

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
            design=self._design,
            coefficients=self._all_coefficients(),
            smooth_columns=self._smooth_columns,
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
        design, predictor = self._design, self._linear_predictor()
        of_rows = intervals.wants_new_rows(design, interval, undistorted)
        own = _options.choice("level", level, ["subject", "population"]) == "subject"
        on_response = _options.choice("scale", scale, _SCALES) == "response"
        random = design.random is not None and (own or of_rows)
        predictions = intervals.population_predictions(
            predictor, new, lambda: self._corrected_design, random=random
        )
        if random:
            assert isinstance(self, RandomEffectsFit)
            predictions = with_subjects(
                predictions, predictor, self, self._corrected_design, own=own
            )
        if of_rows:
            noise = self._noise(predictor) / intervals.prior_weights(
                design, predictions
            )
            predictions = replace(predictions, variance=predictions.variance + noise)
        return intervals.interval_table(predictor, predictions, alpha, on_response)

    def _noise(self, predictor: LinearPredictor) -> float:
        """The residual variance of the undistorted response."""
        if (scale := getattr(self, "scale", None)) is not None:
            return float(scale)
        design = self._corrected_design
        x = predictor.fitted_rows(design)
        residuals = design.y - design.offset - x @ predictor.coefficients.estimate
        return float(design.prior_weights @ residuals**2 / (len(x) - x.shape[1]))
