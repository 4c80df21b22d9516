"""Several fits side by side."""

from collections.abc import Mapping

import pandas as pd

from calme._core import options as _options
from calme._core.errors import CalmeError
from calme._core.report import numbers
from calme._core.report.summary import Summary
from calme._core.report.table import Document, Table
from calme._core.results.fit import Fit


def compare(
    fits: Mapping[str, Fit], *, intervals: bool = False, alpha: float = 0.05
) -> Summary:
    """Put fits side by side, as a paper prints them.

    Parameters
    ----------
    fits
        Any fits, by the names that head their columns.
    intervals
        Show confidence intervals in the brackets, in place of standard errors.
    alpha
        One minus the level of the intervals.

    Returns
    -------
    An object that prints as text, and has ``as_text()``, ``as_markdown()``,
    ``as_html()`` and ``as_latex()``.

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
    intervals = _options.flag("intervals", intervals)
    tables = [fit._comparable(alpha).set_index("term") for fit in fits.values()]
    terms = dict.fromkeys(term for table in tables for term in table.index)
    rows = [[term, *(_cell(t, term, intervals) for t in tables)] for term in terms]
    rows.append(["Rows", *(f"{fit.nobs:,}" for fit in fits.values())])
    subjects = [getattr(fit, "ngroups", None) for fit in fits.values()]
    if any(subjects):
        rows.append(["Subjects", *(f"{n:,}" if n else "" for n in subjects)])
    bracket = f"{100 * (1 - alpha):g}% intervals" if intervals else "standard errors"
    table = Table(f"Estimates ({bracket})", ["", *map(str, fits)], rows)
    return Summary(Document("", [], [table], []))


def _cell(table: pd.DataFrame, term: str, intervals: bool) -> str:
    if term not in table.index:
        return ""
    row = table.loc[term]
    estimate, error, low, high = numbers.with_error(
        row["estimate"], row["std_error"], row["conf_low"], row["conf_high"]
    )
    if not error:
        return estimate
    return f"{estimate} ({low}, {high})" if intervals else f"{estimate} ({error})"
