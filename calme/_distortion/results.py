"""The members of `lm` and `lme` fits by bins, windows or kernel curves."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.ranges import within
from calme._core.messages import warn
from calme._core.report.summary import Summary
from calme._core.report.table import Table
from calme._core.results.compare import compare
from calme._core.results.corrected import CorrectedFit
from calme._distortion import plots as distortion_plots
from calme._distortion import restored
from calme._distortion.adjustment import Adjustment
from calme._distortion.bin_members import BinMembers
from calme._distortion.column_map import ColumnMap
from calme._distortion.curves import Curves
from calme._distortion.spline.alternatives import alternative_fits
from calme._distortion.spline.curves import ADDS, MULTIPLIES
from calme._distortion.spline.roles import Distorted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS = (
    "coefficients",
    "distortions",
    "sensitivity",
    "residuals",
    "quantiles",
    "influence",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedFit(BinMembers, CorrectedFit):
    _adjustment: Adjustment

    def distortions(self) -> pd.DataFrame:
        """The curves that multiply each distorted variable, on a grid of the confounder.

        A transformed predictor, such as ``log(x)``, has the factor on its mean.
        """
        distortion = self._adjustment.distortion
        return restored.curve_table(self._checked_curves(), self._design, distortion)

    def adjusted_data(self) -> pd.DataFrame:
        """The model's variables, with the distortion curves divided out.

        A transformed predictor has a column too, such as ``log(x)`` beside ``x``.
        """
        u, distortion = self._adjustment.u, self._adjustment.distortion
        return restored.data_table(self._checked_curves(), u, self._design, distortion)

    def alternatives(self, **layout: Any) -> Summary:
        """This fit beside the corrections that readers know, laid out by `calme.compare`.

        They are none; division by the confounder; the confounder as a covariate; and
        O'Brien's, which does both. One that cannot be fitted, as with a categorical
        confounder, is left out. ``layout`` holds options of `calme.compare`.
        """
        distortion = self._adjustment.distortion
        names = [
            n for e in distortion.predictors for n in sorted(e.names) if e.is_column
        ]
        response = ADDS if distortion.response_form == "log" else MULTIPLIES
        distorted = Distorted(
            columns=dict.fromkeys(names, MULTIPLIES),
            expressions=tuple(v.expression for v in distortion.expressions),
            response=response if distortion.response else None,
        )
        fits = alternative_fits(self._design, distorted, self._refit)
        return compare({self._adjustment.method.title(): self, **fits}, **layout)

    def plot(
        self, kind: str = "coefficients", *, term: str | None = None, ax: Any = None
    ) -> "Figure":
        """Draw the adjustment, and return the figure.

        Parameters
        ----------
        kind
            ``"coefficients"`` (each bin's, over the confounder), ``"distortions"``,
            ``"sensitivity"`` (estimates over numbers of bins), ``"residuals"``,
            ``"quantiles"`` or ``"influence"``.
        term
            Draw this coefficient alone.
        ax
            The matplotlib axes for a plot of one panel.
        """
        if _options.choice("kind", kind, PLOTS) in ("coefficients", "sensitivity"):
            return self._plot_bins(kind, term, ax)
        _options.refuse(f"to the plot of {kind}", term=term)
        if kind == "distortions":
            return distortion_plots.distortions(
                self.distortions(), self._adjustment.u, ax
            )
        return super().plot(kind, ax=ax)

    @property
    def _binning(self) -> Adjustment:
        return self._adjustment

    @cached_property
    def _corrected_design(self) -> Design:
        u, distortion = self._adjustment.u, self._adjustment.distortion
        return restored.restored_design(self._curves, u, self._design, distortion)

    @cached_property
    def _curves(self) -> Curves:
        smoother = self._adjustment.smoother
        counts = np.ones((1, len(smoother.data.u)))
        return self._adjustment.curves or smoother.fit(
            counts, self._coefficients.estimate[None]
        )

    def _checked_curves(self) -> Curves:
        u, distortion = self._adjustment.u, self._adjustment.distortion
        if self._adjustment.method != "division":
            restored.check_curves(self._curves, u, self._design, distortion, warn)
        return self._curves

    def _as_distorted(self, columns: Array, column_map: ColumnMap, u: Array) -> Array:
        """Observed (rows, p) columns, restored and times ψ: they take latent coefficients."""
        return (self._curves.restore(columns, column_map, u) * self._curves.psi(u))[0].T

    def _new_confounder(self, frame: Frame) -> Array:
        distortion = self._adjustment.distortion
        span = distortion.u.min(), distortion.u.max()
        return within(distortion.confounder, frame, *span, "The distortions")

    def _adjusted_table(self, title: str) -> Table:
        beside = self.unadjusted.params.rename("Unadjusted")
        roles = self._adjustment.distortion.roles
        return self._coefficient_table(title, roles=roles, beside=beside)

    def _adjustment_facts(self, unit: str) -> list[tuple[str, str]]:
        adjustment = self._adjustment
        facts = [
            ("Method", adjustment.description),
            restored.describe(self._design, adjustment.distortion),
            self._data_fact(),
        ]
        if adjustment.fits is None:
            return facts
        sizes = adjustment.fits.bins.size
        spread = " to ".join(
            dict.fromkeys(f"{n:,.0f}" for n in (sizes.min(), sizes.max()))
        )
        return [*facts, ("Bins", f"{len(sizes)}, with {spread} {unit} each")]
