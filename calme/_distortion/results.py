"""The members of `lm` and `lme` fits with a confounder: tools to judge the adjustment."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.ranges import within
from calme._core.errors import CalmeError
from calme._core.messages import warn
from calme._core.report.table import Table
from calme._core.results.regression import RegressionFit
from calme._distortion import plots as distortion_plots
from calme._distortion import restored
from calme._distortion.adjustment import Adjustment
from calme._distortion.averaging import BinFits
from calme._distortion.binning import BinRule, default_bins
from calme._distortion.confounded import product_over
from calme._distortion.constancy import BinnedRows, constancy_tests
from calme._distortion.curves import Curves
from calme._distortion.distortion_test import DistortionTest, judge

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BIN_COLUMNS = ("lower", "upper", "n")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedFit(RegressionFit):
    _adjustment: Adjustment
    _unadjusted: RegressionFit

    @property
    def unadjusted(self) -> RegressionFit:
        """The same model without the confounder."""
        return self._unadjusted

    @property
    def bins(self) -> pd.DataFrame:
        """Each bin's limits, its size ``n`` in subjects, and its coefficients."""
        fits, adjustment = self._bin_fits, self._adjustment
        limits = [fits.bins.lower, fits.bins.upper]
        if adjustment.is_discrete:
            members = self._confounder_by_bin()
            limits = [
                adjustment.distortion.level_names(end.to_numpy())
                for end in (members.min(), members.max())
            ]
        table = dict(
            zip(_BIN_COLUMNS, [*limits, fits.bins.size.astype(int)], strict=True)
        )
        for name, column in zip(
            self._coefficients.names, fits.coefficients.T, strict=True
        ):
            table[f"`{name}`" if name in _BIN_COLUMNS else name] = column
        return pd.DataFrame(table, copy=True)

    def distortions(self) -> pd.DataFrame:
        """The curves that multiply each distorted variable, on a grid of the confounder."""
        distortion = self._adjustment.distortion
        return restored.curve_table(self._checked_curves(), self._design, distortion)

    def adjusted_data(self) -> pd.DataFrame:
        """The model's variables, with the distortion curves divided out.

        A transformed variable is restored as a whole, in a column such as ``log(x)``.
        """
        u, distortion = self._adjustment.u, self._adjustment.distortion
        return restored.data_table(self._checked_curves(), u, self._design, distortion)

    def distortion_test(
        self, *, n_boot: int = 1999, seed: int | None = None
    ) -> DistortionTest:
        """Test whether each coefficient is the same at all values of the confounder.

        The table has a ``statistic`` and a ``p_value`` by term. Printed, it also says
        whether the data point to multiplicative, additive or no distortion. ``seed``
        defaults to the fit's.
        """
        adjustment, fits = self._adjustment, self._bin_fits
        binned = adjustment.binner()
        problem = binned.problem
        resampling = replace(
            adjustment.resampling,
            n_boot=_options.whole("n_boot", n_boot, 19),
            seed=adjustment.resampling.seed
            if seed is None
            else _options.whole("seed", seed, 0),
        )
        rows = BinnedRows(
            problem.x,
            binned.precision_rows(fits),
            problem.y,
            binned.data.groups,
            fits.bins.labels[0],
        )
        contrasts = np.vstack([problem.basis, problem.x.mean(axis=0)])
        ordered = not adjustment.distortion.categorical
        tests = constancy_tests(rows, contrasts, ordered=ordered, resampling=resampling)
        return judge(self._coefficients.names, *tests, self._confounder)

    def sensitivity(self, bins: Iterable[int] | None = None) -> pd.DataFrame:
        """The adjusted coefficients for each number of starting ``bins``.

        By default these run from half to twice the usual number. Numbers that give no
        fit are left out, and ``attrs["merged"]`` says how many bins each one left.
        """
        adjustment = self._adjustment
        binned = adjustment.binner()
        if adjustment.distortion.categorical:
            raise CalmeError(
                f"'{self._confounder}' is categorical: its bins are its levels, so "
                "there is no number of bins to vary."
            )
        if bins is None:
            usual = default_bins(len(binned.data.groups))
            bins = np.unique(
                np.round(usual * np.geomspace(0.5, 2, 15)).clip(2).astype(int)
            )
        if not isinstance(bins, Iterable):
            raise CalmeError(f"bins= must be a list of numbers of bins, not {bins!r}.")
        numbers = [_options.whole("bins", number, 2) for number in bins]
        fits = {n: binned.fit(BinRule(n, adjustment.rule.min_size)) for n in numbers}
        sound = {n: fit for n, fit in fits.items() if fit.valid[0]}
        table = pd.DataFrame(
            [fit.average[0] for fit in sound.values()],
            index=pd.Index(list(sound), name="bins"),
            columns=list(self._coefficients.names),
        )
        table.attrs["merged"] = {n: len(fit.bins) for n, fit in sound.items()}
        return table

    def plot(
        self, kind: str = "coefficients", *, term: str | None = None, ax: Any = None
    ) -> "Figure":
        """Draw the adjustment, and return the figure.

        Parameters
        ----------
        kind
            ``"coefficients"`` (each bin's, over the confounder), ``"distortions"``,
            ``"residuals"`` or ``"sensitivity"`` (estimates over numbers of bins).
        term
            Draw this coefficient alone.
        ax
            The matplotlib axes for a plot of one panel.
        """
        _options.choice(
            "kind", kind, ["coefficients", "distortions", "residuals", "sensitivity"]
        )
        if kind in ("distortions", "residuals"):
            _options.refuse(f"to the plot of {kind}", term=term)
        if kind == "residuals":
            return super().plot(ax=ax)
        if kind == "distortions":
            return distortion_plots.distortions(
                self.distortions(), self._adjustment.u, ax
            )
        names = list(self._coefficients.names)
        terms = names if term is None else [_options.choice("term", term, names)]
        estimates = self.conf_int().assign(
            adjusted=self.params, unadjusted=self.unadjusted.params
        )
        if kind == "sensitivity":
            return distortion_plots.sensitivity(
                self.sensitivity(), estimates.loc[terms], ax
            )
        fits, centres = self._bin_fits, self._confounder_by_bin().mean().to_numpy()
        places = self._adjustment.distortion.level_names(centres)
        index = pd.Index(places, name=self._confounder)
        errors = np.sqrt(np.einsum("bii->bi", fits.covariance))
        return distortion_plots.coefficients(
            pd.DataFrame(fits.coefficients, index, names),
            pd.DataFrame(errors, index, names),
            estimates.loc[terms],
            ax,
        )

    @property
    def _confounder(self) -> str:
        return self._adjustment.distortion.confounder.label

    @cached_property
    def _bin_fits(self) -> BinFits:
        return self._adjustment.fit_bins()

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

    def _confounder_by_bin(self) -> Any:
        data = self._adjustment.binner().data
        return pd.Series(data.u[data.groups.starts]).groupby(
            self._bin_fits.bins.labels[0]
        )

    def _distorting(self, u: Array, incidence: Array) -> Array:
        """ψ/φ: what turns a latent coefficient into an observed one: (rows, columns)."""
        return (
            self._curves.psi(u)[0] / product_over(self._curves.phi(u)[0], incidence)
        ).T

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
