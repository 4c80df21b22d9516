"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from calme._core import options as _options
from calme._core.errors import CalmeError
from calme._core.messages import listing, suggestion, warn
from calme._core.report import diagnostics, numbers
from calme._core.report.summary import Summary
from calme._core.report.table import Document, Table
from calme._core.results.fit import Fit
from calme._core.results.ratios import exponentiated, no_ratios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Comparison(Summary):
    """Estimates side by side. It prints as a `Summary` does, and draws a forest plot."""

    _estimates: Mapping[str, pd.DataFrame] = field(compare=False)  #: indexed by term
    _labels: Mapping[str, str] = field(compare=False)  #: of every term, in order
    _measure: str  #: the label of the plot's axis
    _ratios: bool

    def plot(
        self, terms: str | Sequence[str] | None = None, *, ax: Any = None
    ) -> "Figure":
        """Draw the estimates and their intervals, and return the figure.

        ``terms`` are by default all but the intercept and the variances.
        """
        if terms is None:
            slopes = [t for t in self._labels if t != "Intercept" and t[0] != "("]
            terms = slopes or list(self._labels)
        terms = terms if isinstance(terms, list | tuple) and terms else [str(terms)]
        shown = {
            t: self._labels[_options.choice("terms", t, self._labels)] for t in terms
        }
        return diagnostics.plot_forest(
            self._estimates, shown, self._measure, ratios=self._ratios, ax=ax
        )


def compare(
    fits: Mapping[str, Fit],
    *,
    intervals: bool | None = None,
    alpha: float = 0.05,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
) -> Comparison:
    """Put fits side by side, as a paper prints them.

    Parameters
    ----------
    fits
        Any fits, by the names that head their columns.
    intervals
        Show confidence intervals in the brackets, in place of standard errors. That is
        the default for ratios.
    alpha
        One minus the level of the intervals.
    exponentiate
        Show odds, rate or hazard ratios.
    labels
        The text to print for some terms, as in ``{"bp": "Blood pressure"}``.

    Returns
    -------
    Comparison
        It prints as text, and has ``as_text()``, ``as_markdown()``, ``as_html()``,
        ``as_latex()``, and ``plot()`` for a forest plot.

    Examples
    --------
    >>> import calme
    >>> data = calme.datasets.load("diabetes")
    >>> fit = calme.fit("glu ~ bp + age | bmi", data, undistorted="age")
    >>> calme.compare({"Unadjusted": fit.unadjusted, "Adjusted": fit})
    Estimates (standard errors)
    ...
    """
    named = isinstance(fits, Mapping) and all(isinstance(f, Fit) for f in fits.values())
    if not (named and fits):
        raise CalmeError(
            "compare takes a dict of fits by name, as in "
            "compare({'Unadjusted': fit.unadjusted, 'Adjusted': fit})."
        )
    footer = [["Rows", *(f"{fit.nobs:,}" for fit in fits.values())]]
    subjects = [getattr(fit, "ngroups", None) for fit in fits.values()]
    if any(subjects):
        footer.append(["Subjects", *(f"{n:,}" if n else "" for n in subjects)])
    ratio, tables = None, {name: fit._comparable(alpha) for name, fit in fits.items()}
    if _options.flag("exponentiate", exponentiate):
        for name, fit in fits.items():
            if fit._ratio is None:
                raise no_ratios("exponentiate=True", f"'{name}'")
            tables[name] = fit.tidy(alpha)  # without the rows of variances
        ratio, *others = kinds = [str(fit._ratio) for fit in fits.values()]
        if set(others) - {ratio}:
            ratio, footer = "Ratio", [["Measure", *kinds], *footer]
    return side_by_side(
        tables,
        footer=footer,
        intervals=intervals,
        alpha=alpha,
        ratio=ratio,
        labels=labels,
    )


def side_by_side(
    tables: Mapping[str, pd.DataFrame],
    *,
    footer: Sequence[Sequence[str]] = (),
    notes: Sequence[str] = (),
    intervals: bool | None = None,
    alpha: float = 0.05,
    ratio: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> Comparison:
    """Lay out named tables like `tidy`'s, whose intervals are for ``alpha``.

    Given the name of their ``ratio``, the estimates are exponentiated. Each row of
    ``footer`` is a label, and then a cell for each table.
    """
    if intervals is None:
        intervals = ratio is not None
    intervals = _options.flag("intervals", intervals)
    estimates = {
        str(name): (exponentiated(table) if ratio else table).set_index("term")
        for name, table in tables.items()
    }
    texts = _labelled([t for table in estimates.values() for t in table.index], labels)
    rows = [
        [text, *(_cell(t, term, intervals, bool(ratio)) for t in estimates.values())]
        for term, text in texts.items()
    ]
    level, measure = f"{100 * (1 - alpha):g}% interval", ratio or "Estimate"
    title = f"{measure}s ({level if intervals else 'standard error'}s)"
    document = Document(
        "", [], [Table(title, ["", *estimates], [*rows, *footer])], notes
    )
    return Comparison(document, estimates, texts, f"{measure} ({level})", bool(ratio))


def _labelled(terms: Sequence[str], labels: Mapping[str, str] | None) -> dict[str, str]:
    """Each term once, with its text."""
    if not isinstance(labels, Mapping | None):
        raise CalmeError("labels= must be a dict, as in {'bp': 'Blood pressure'}.")
    labels = labels or {}
    if unknown := [name for name in labels if name not in terms]:
        warn(
            f"labels= names {listing(unknown)}, which no fit has."
            f"{suggestion(str(unknown[0]), terms)} The terms are "
            f"{listing(dict.fromkeys(terms))}."
        )
    return {term: str(labels.get(term, term)) for term in terms}


def _cell(table: pd.DataFrame, term: str, intervals: bool, is_ratio: bool) -> str:
    if term not in table.index:
        return ""
    estimate, error, low, high = table.loc[
        term, ["estimate", "std_error", "conf_low", "conf_high"]
    ]
    if is_ratio and intervals:
        return "{} ({}, {})".format(*numbers.ratios(estimate, low, high))
    estimate, error, low, high = numbers.with_error(estimate, error, low, high)
    if not error:
        return str(estimate)
    return f"{estimate} ({low}, {high})" if intervals else f"{estimate} ({error})"
