"""The members of `lm` and `lme` fits that look at bins of the confounder."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.errors import CalmeError
from calme._core.results.regression import RegressionFit
from calme._distortion import plots as distortion_plots
from calme._distortion.adjustment import Adjustment
from calme._distortion.averaging import BinFits
from calme._distortion.binning import BinRule, default_bins
from calme._distortion.constancy import BinnedRows, constancy_tests
from calme._distortion.distortion_test import DistortionTest, judge

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BIN_COLUMNS = ("lower", "upper", "n")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinMembers(RegressionFit):
    """Whatever the method of the fit, these fit the model within bins."""

    @property
    @abstractmethod
    def _binning(self) -> Adjustment:
        """How the model is fitted within bins."""

    @property
    def bins(self) -> pd.DataFrame:
        """Each bin's limits, its size ``n`` in subjects, and its coefficients."""
        fits, adjustment = self._bin_fits, self._binning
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

    def distortion_test(
        self, *, n_boot: int = 1999, seed: int | None = None
    ) -> DistortionTest:
        """Test whether each coefficient is the same at all values of the confounder.

        The table has a ``statistic`` and a ``p_value`` by term. Printed, it also says
        whether the data point to multiplicative, additive or no distortion. ``seed``
        defaults to the fit's.
        """
        adjustment, fits = self._binning, self._bin_fits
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
        adjustment = self._binning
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

    def _plot_bins(self, kind: str, term: str | None, ax: Any) -> "Figure":
        """The plot of ``"coefficients"`` or of ``"sensitivity"``."""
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
        places = self._binning.distortion.level_names(centres)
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
        return self._binning.distortion.confounder.label

    @cached_property
    def _bin_fits(self) -> BinFits:
        return self._binning.fit_bins()

    def _confounder_by_bin(self) -> Any:
        data = self._binning.binner().data
        return pd.Series(data.u[data.groups.starts]).groupby(
            self._bin_fits.bins.labels[0]
        )
