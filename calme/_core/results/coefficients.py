"""Fits that have one vector of coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.matrices import Matrix
from calme._core.errors import CalmeError
from calme._core.inference.wald import Degrees, WaldTest, contrast_test, wald_test
from calme._core.report import sections
from calme._core.report.table import Table
from calme._core.results import influence as _influence
from calme._core.results.fit import Fit
from calme._core.results.ratios import GEOMETRIC, exponentiated, no_ratios
from calme._core.results.term_tests import anova_frame, term_contrasts


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Estimates and their covariance. Tests are z tests, unless they are given df."""

    names: tuple[str, ...]
    estimate: Array
    covariance: Array
    se: str  #: how the covariance was found, as se= names it
    df: float | None = None  #: the same for every contrast
    #: In place of ``df``: from (k, p) contrasts to each one's degrees of freedom, (k,).
    contrast_df: Callable[[Array], Array] | None = None

    @property
    def test_df(self) -> Degrees:
        """The denominator's degrees of freedom, as a Wald test takes them."""
        return self.contrast_df or self.df

    def degrees(self, contrasts: Array | None = None) -> Array:
        """The df of (k, p) contrasts, by default the coefficients; infinite for z."""
        if contrasts is None:
            contrasts = np.eye(len(self.names))
        if self.contrast_df is not None:
            return np.asarray(self.contrast_df(contrasts), dtype=float)
        return np.full(len(contrasts), np.inf if self.df is None else float(self.df))

    @property
    def source(self) -> str:
        """The same in the summary's words."""
        words = {"model": "model-based", "wild": "wild bootstrap"}.get(self.se, self.se)
        by_subjects = self.se == "sandwich" and self.df is not None
        if self.contrast_df is not None:
            return f"{words} SEs, Satterthwaite's df"
        return f"{words} SEs" + (f", {self.df:.0f} df" if by_subjects else "")


def critical_value(alpha: float, df: float | None = None) -> float:
    """The multiple of the SE that gives a two-sided interval."""
    level = 1 - _options.significance(alpha) / 2
    return float(special.ndtri(level) if df is None else special.stdtrit(df, level))


def critical_values(alpha: float, df: Array) -> Array:
    """The same for each of (k,) degrees of freedom, which are infinite for z."""
    level = 1 - _options.significance(alpha) / 2
    return np.where(np.isinf(df), special.ndtri(level), special.stdtrit(df, level))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoefficientFit(Fit):
    """A fit with one vector of coefficients. Its replicates start with that vector."""

    _coefficients: Coefficients

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return self._by_term(self._coefficients.estimate)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by term."""
        return self._by_term(np.sqrt(np.diag(self._coefficients.covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """The t or z statistics, by term."""
        return self._statistics()

    @property
    def cov_type(self) -> str:
        """How the standard errors were found, such as ``"sandwich"``."""
        return self._coefficients.se

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test; infinite for a z test."""
        return self._by_term(self._coefficients.degrees())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a coefficient of zero, by term."""
        tail = -(self.params / self.bse).abs().to_numpy()
        return self._by_term(2 * special.stdtr(self._coefficients.degrees(), tail))

    @property
    def replicates(self) -> pd.DataFrame:
        """One row for each bootstrap replicate that succeeded, indexed by its number."""
        draws = self._bootstrap()
        return pd.DataFrame(
            draws.values.copy(),
            index=pd.Index(draws.numbers, name="replicate"),
            columns=self._replicated().index,
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        names = list(self._coefficients.names)
        return pd.DataFrame(self._coefficients.covariance.copy(), names, names)

    def conf_int(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        ``method="normal"`` is the estimate plus and minus a z or t multiple of its SE.
        After a bootstrap, ``method="percentile"`` gives the replicates' quantiles.
        """
        margin = critical_values(alpha, self._coefficients.degrees()) * self.bse
        lower, upper = self.params - margin, self.params + margin
        if _options.choice("method", method, ["normal", "percentile"]) == "percentile":
            if self._draws is None:
                raise CalmeError("Percentile intervals need a fit with se='bootstrap'.")
            values = self._draws.values[:, : len(margin)]
            limits = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
            lower, upper = map(self._by_term, limits)
        return pd.DataFrame({"lower": lower, "upper": upper})

    def wald_test(self, hypothesis: str | list[str]) -> WaldTest:
        """Test linear hypotheses jointly, as in ``"a = b"`` or ``"a = 0, b = 0"``."""
        c = self._coefficients
        return wald_test(hypothesis, c.names, c.estimate, c.covariance, c.test_df)

    def anova(self) -> pd.DataFrame:
        """Test each term as a whole, given all the others (type III).

        A factor's levels are compared with the factors that it interacts with averaged
        equally, and the covariates that it interacts with at 0. The coding of factors
        makes no difference.

        Returns
        -------
        pandas.DataFrame
            By term: the Wald ``statistic``, ``df``, ``df_denominator`` and ``p_value``.
            The statistic is F, or chi-squared where ``df_denominator`` is infinite.

        References
        ----------
        Kuznetsova, Brockhoff and Christensen (2017). lmerTest package: tests in linear
        mixed effects models. Journal of Statistical Software 82(13).

        Examples
        --------
        >>> import calme
        >>> fit = calme.lme("weight ~ cu * week + (1 | id)", calme.datasets.load("dietox"))
        >>> fit.anova()["df"].to_dict()
        {'cu': 2, 'week': 1, 'cu:week': 2}
        """
        c = self._coefficients
        tests = {
            term: contrast_test(term, rows, c.estimate, c.covariance, c.test_df)
            for term, rows in term_contrasts(self._fixed, c.names).items()
        }
        return anova_frame({**tests, **self._smooth_tests()})

    def influence(self) -> pd.DataFrame:
        """How far each subject, or without subjects each row, moves each coefficient.

        Returns
        -------
        pandas.DataFrame
            Subjects or rows by terms: the estimate minus the estimate without that one,
            in standard errors. Outside least squares it is a one-step approximation.

        References
        ----------
        Belsley, Kuh and Welsch (1980). Regression Diagnostics. Wiley. (DFBETAS)

        Examples
        --------
        >>> import calme
        >>> fit = calme.lme("weight ~ week + (1 | id)", calme.datasets.load("dietox"))
        >>> fit.influence().shape
        (72, 2)
        """
        changes = self._influences()
        if changes is None:
            raise CalmeError(
                "This method gives no influences. To see what a subject or a row does, "
                "refit without it: fit.update(data=...)."
            )
        return _influence.table(changes, self.bse, self._sample)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients, one to a row, with their tests and intervals.

        ``exponentiate=True`` gives odds, rate or hazard ratios and their intervals. The
        tests are the same, and ``std_error`` is the ratio's, by the delta method.
        """
        if _options.flag("exponentiate", exponentiate):
            if self._ratio is None:
                raise no_ratios("exponentiate=True")
            return exponentiated(self.tidy(alpha))
        interval = self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "std_error": self.bse,
            "statistic": self._statistics(),
            "p_value": self.pvalues,
            "conf_low": interval["lower"],
            "conf_high": interval["upper"],
        }
        return pd.DataFrame(columns).rename_axis("term").reset_index()

    @property
    def _fixed(self) -> Matrix | None:
        """The matrix whose columns, matched by name, group coefficients into terms."""
        return None

    def _influences(self) -> Array | None:
        """β minus β without each subject (without subjects, each row): (p, units)."""
        return None

    def _smooth_tests(self) -> dict[str, WaldTest]:
        """Further rows of `anova`, for terms that have no coefficients in `params`."""
        return {}

    def _statistics(self) -> pd.Series:
        return self.params / self.bse

    def _last_warnings(self) -> list[str]:
        changes = self._influences()
        return (
            []
            if changes is None
            else _influence.warnings(changes, self.bse, self._sample)
        )

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._coefficients.names), copy=True)

    def _replicated(self) -> pd.Series:
        """The estimates of all that a replicate holds."""
        return self.params

    def _coefficient_table(self, title: str, **columns: Any) -> Table:
        c = self._coefficients
        return sections.coefficient_table(
            f"{title} ({c.source})",
            self.tidy(),
            statistic="z" if np.isinf(c.degrees()).all() else "t",
            df=None if c.contrast_df is None else self.df,
            **columns,
        )

    def _ratio_sections(self, beside: pd.Series | None = None) -> list[Table]:
        """The table of ratios, if there are any; ``beside`` holds other coefficients."""
        slopes = self.tidy().query("term != 'Intercept'")
        if self._ratio in (None, GEOMETRIC) or slopes.empty:
            return []
        return [sections.ratio_table(str(self._ratio), slopes, beside)]

    def _bootstrap_tables(self, what: str) -> list[Table]:
        if self._draws is None:
            return []
        estimates, failed = self._replicated(), self._draws.failed
        return [sections.bootstrap_table(what, estimates, self.replicates, failed)]
