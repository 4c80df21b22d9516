"""What every fit has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from calme._core import options as _options
from calme._core.design.sample import Sample
from calme._core.errors import CalmeError
from calme._core.formula.tokens import split
from calme._core.inference.bootstrap import Draws
from calme._core.messages import count, warn
from calme._core.report.summary import Summary
from calme._core.report.table import Document, Table
from calme._core.report.text import printable
from calme._core.results.call import Call
from calme._core.results.likelihood import Likelihood, UndefinedError
from calme._core.results.maketables import MaketablesColumn, MaketablesPlugin
from calme._core.results.ratios import no_ratios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(MaketablesPlugin, ABC):
    """A fitted model. It is immutable: every table that it gives out is a new one."""

    _title: str
    _formula: str
    _sample: Sample
    _notes: tuple[str, ...]
    _draws: Draws | None = None
    _call: Call | None = (
        None  #: None for a fit, such as `unadjusted`, that another made
    )

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.rows

    @property
    def ngroups(self) -> int:
        """The number of subjects used."""
        if self._sample.ids is None:
            raise AttributeError("This model has no subjects, and so no ngroups.")
        return len(self._sample.ids)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped, merged, averaged or left at a boundary, and all warnings."""
        return self._notes

    @property
    def converged(self) -> bool:
        """Whether every part converged. A fit that cannot be trusted is an error."""
        return True

    @property
    def endog_names(self) -> str:
        """The response as the formula has it, under statsmodels' name for it."""
        return split(self._formula, "~")[0]

    @property
    def llf(self) -> float:
        """The maximised log-likelihood; for a fit by REML, the restricted one."""
        return self._checked_likelihood().value

    @property
    def aic(self) -> float:
        """Akaike's information criterion. As in R, variances count as parameters."""
        return self._checked_likelihood().aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, whose n is the rows, or for a Cox model the events."""
        return self._checked_likelihood().bic

    @property
    @abstractmethod
    def fittedvalues(self) -> pd.Series:
        """Fitted values of the rows used, on the data's index and the observed scale."""

    @property
    @abstractmethod
    def resid(self) -> pd.Series:
        """The response minus the fitted values."""

    @property
    @abstractmethod
    def unadjusted(self) -> "Fit":
        """The same model without the correction; itself, if it has none."""

    @abstractmethod
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, one to a row."""

    @abstractmethod
    def plot(self) -> "Figure":
        """Draw the fit, and return the matplotlib figure."""

    def summary(self) -> Summary:
        """The fit as tables for people, in text, Markdown, HTML or LaTeX."""
        facts = [("Formula", self._formula), *self._facts()]
        return Summary(Document(self._title, facts, self._tables(), self._notes))

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fit again, with another formula or other options.

        Parameters
        ----------
        formula
            A dot keeps a side, as in R: ``". ~ . + age"``. A dot on the right keeps the
            random part and the confounders too, unless the formula gives its own.
            ``". ~ . | 0"`` removes the confounders.
        **options
            Options of the model, or ``data``. None restores an option's default.

        Returns
        -------
        A new fit, by default to the data as they were when this one was made.

        Examples
        --------
        >>> import calme
        >>> fit = calme.lm("glu ~ bp | bmi", calme.datasets.load("diabetes"))
        >>> fit.update(". ~ . + age", undistorted="age")
        <Covariate-adjusted regression: glu ~ bp + age | bmi; see .summary()>
        """
        if self._call is None:
            raise CalmeError(
                "This fit is part of another, so it has no call of its own. Update that "
                "fit, and take .unadjusted of the result."
            )
        return self._call.again(formula, options)

    def for_maketables(self, *, exponentiate: bool = False) -> MaketablesColumn:
        """A column for ``maketables.ETable``, with the numbers of subjects and events.

        ``exponentiate=True`` puts odds, rate or hazard ratios in place of coefficients.
        """
        if _options.flag("exponentiate", exponentiate) and self._ratio is None:
            raise no_ratios("exponentiate=True")
        return MaketablesColumn(self, exponentiate)

    def __repr__(self) -> str:
        return printable(f"<{self._title}: {self._formula}; see .summary()>")

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """The summary's lines under the formula."""

    @abstractmethod
    def _tables(self) -> list[Table]:
        """The summary's tables."""

    @property
    def _full_formula(self) -> str:
        """The formula with its random part."""
        return self._formula if self._call is None else self._call.formula

    def _finished(self, call: Call) -> Self:
        """The fit with its call, after the warnings that all models share."""
        texts = self._last_warnings()
        for text in texts:
            warn(text)
        return replace(self, _call=call, _notes=(*self._notes, *texts))

    def _last_warnings(self) -> list[str]:
        return []

    @property
    def _ratio(self) -> str | None:
        """What exp(β) is called, such as "Odds ratio"; None if it is no ratio."""
        return None

    def _likelihood(self) -> Likelihood | str:
        """The likelihood; or sentences that say why there is none, and what to use."""
        return (
            "This model has no likelihood. Judge its terms by the intervals of .tidy()."
        )

    def _same_data(self, other: "Fit") -> bool:
        """Whether the data outside the design, such as a marker's, are a larger fit's."""
        return True

    def _nesting_caveat(self, larger: "Fit") -> str | None:
        """A warning, if the test against a larger fit is of more than it seems to be."""
        return None

    def _checked_likelihood(self) -> Likelihood:
        likelihood = self._likelihood()
        if isinstance(likelihood, str):
            raise UndefinedError(likelihood)
        return likelihood

    def _data_fact(self) -> tuple[str, str]:
        sample = self._sample
        text = f"{count(sample.rows, 'row')} used, {sample.dropped:,} dropped"
        if sample.ids is not None:
            text = f"{count(len(sample.ids), 'subject')} ({sample.ids.name}); {text}"
        return "Data", text

    def _comparable(self, alpha: float) -> pd.DataFrame:
        """The rows for `calme.compare`, with the columns of `tidy`."""
        return self.tidy(alpha)

    def _bootstrap(self) -> Draws:
        if self._draws is None:
            raise AttributeError(
                "This fit has no bootstrap replicates. Fit it with se='bootstrap'."
            )
        return self._draws
