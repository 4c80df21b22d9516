"""The members of every fit by spline restoration."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.formula.expressions import Expression
from calme._core.report.summary import Summary
from calme._core.report.table import Table
from calme._core.results.compare import compare
from calme._core.results.corrected import CorrectedFit
from calme._core.results.regression import DIAGNOSTIC_PLOTS
from calme._distortion.distortion_test import DistortionTest
from calme._distortion.spline import prediction, tables
from calme._distortion.spline.alternatives import alternative_fits
from calme._distortion.spline.flatness import flatness_tests
from calme._distortion.spline.plots import plot_curves
from calme._distortion.spline.restoration import Restoration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestoredFit(CorrectedFit):
    _restoration: Restoration

    def distortions(self) -> pd.DataFrame:
        """The fitted curves, on a grid of the confounder.

        Returns
        -------
        A column for each distorted variable: a factor that averages 1, or for an additive
        one a shift that averages 0. A transformed predictor, such as ``log(x)``, has the
        factor on its mean. With several confounders the index also names the confounder,
        and a variable's curves multiply.
        """
        curves = tables.curve_tables(self._restoration)
        if len(curves) == 1:
            return next(iter(curves.values()))
        return pd.concat(curves, names=["confounder", "value"])

    def adjusted_data(self) -> pd.DataFrame:
        """The model's columns with the distortions divided out, and their transforms."""
        return tables.data_table(self._restoration)

    def distortion_test(self) -> DistortionTest:
        """Test whether each distorted variable changes with the confounders.

        Returns
        -------
        By variable, the F ``statistic`` and ``p_value`` of a flat curve, and the
        ``form_p_value``, which is small if the curve leaves a dependence behind. Printed,
        the table says whether the data point to multiplicative, additive or no distortion.
        """
        return flatness_tests(self._restoration)

    def alternatives(self, **layout: Any) -> Summary:
        """This fit beside the corrections that readers know, laid out by `calme.compare`.

        They are none; division by the confounder; the confounder as a covariate; and
        O'Brien's, which divides by the confounder over its value expected from ``given``
        (or else from the undistorted predictors), and adds it as a covariate. One that
        cannot be fitted, as with a categorical confounder, is left out. ``layout`` holds
        options of `calme.compare`.

        References
        ----------
        O'Brien et al. (2016).
        """
        own = self._restoration
        fits = alternative_fits(
            own.observed, own.distorted, self._refit, own.basis.given
        )
        return compare({"Spline": self, **fits}, **layout)

    def plot(
        self, kind: str = "distortions", *, ax: Any = None, **options: Any
    ) -> "Figure":
        """Draw the ``"distortions"``, or a plot of the same model without a confounder."""
        if _options.choice("kind", kind, self._plots) == "distortions":
            _options.refuse("to the plot of distortions", **options)
            return plot_curves(self._restoration, ax)
        return super().plot(kind, ax=ax, **options)

    @property
    def _plots(self) -> list[str]:
        return ["distortions", *getattr(super(), "_plots", DIAGNOSTIC_PLOTS)]

    @property
    def _corrected_design(self) -> Design:
        return self._restoration.design

    def _corrected_rows(
        self, new: Data, needed: list[Expression]
    ) -> tuple[Frame, Array]:
        """Rows of observed values, and their fixed columns once restored."""
        frame = prediction.observed_frame(self._restoration, as_table(new), needed)
        return frame, prediction.restored_columns(
            self._restoration, self._corrected_design.fixed, frame
        )

    def _as_observed(self, response: Array, frame: Frame | None = None) -> Array:
        return prediction.as_observed(self._restoration, response, frame)

    def _restoration_facts(self) -> list[tuple[str, str]]:
        return [("Method", self._restoration.description), *self._restoration.facts()]

    def _restored_tables(self, title: str) -> list[Table]:
        return self._tables_beside_unadjusted(title, self._restoration.roles)
