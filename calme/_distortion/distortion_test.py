"""The table that ``distortion_test()`` returns, and the verdict that it prints."""

import html
import textwrap

import pandas as pd

from calme._core.arrays import Array
from calme._core.report.numbers import p_value
from calme._core.report.text import WIDTH, printable

_LEVEL = 0.05


class DistortionTest(pd.DataFrame):
    """Tests of constancy by term, printed with what they point to.

    ``verdict`` is ``"multiplicative"``, ``"additive"`` or ``"none"``, and
    ``explanation`` says why.
    """

    _metadata = ["verdict", "explanation"]
    verdict: str
    explanation: str

    def __repr__(self) -> str:
        verdict = textwrap.fill(self.explanation, WIDTH)
        return printable(f"{pd.DataFrame(self)!r}\n\n{verdict}")

    def _repr_html_(self) -> str:
        return f"{self.to_html()}\n<p>{html.escape(self.explanation)}</p>"


def judge(
    terms: tuple[str, ...], statistics: Array, p_values: Array, confounder: str
) -> DistortionTest:
    """The arrays hold the terms' tests, then that of the response at mean predictors.

    Additive distortion can show in that last test or in the intercept's, and either
    may be much the sharper, so the verdict uses both.
    """
    table = DistortionTest(
        {"statistic": statistics[:-1], "p_value": p_values[:-1]}, index=list(terms)
    )
    is_slope = table.index != "Intercept"
    slopes = table["p_value"][is_slope]
    slope_p, of_slopes = bonferroni(list(slopes))
    level_p, of_level = bonferroni([*table["p_value"][~is_slope], p_values[-1]])
    steady = (
        f"No slope changes detectably with {confounder} {of_slopes}."
        if len(slopes)
        else "The model has no slope to tell the two forms apart."
    )
    level = "The level of the response, at zero or at average predictors,"
    if slope_p < _LEVEL:
        table.verdict = "multiplicative"
        reason = (
            f"The slope of {slopes.idxmin()} changes with {confounder} {of_slopes}."
        )
    elif level_p < _LEVEL:
        table.verdict = "additive"
        reason = (
            f"{steady} {level} does change {of_level}. One curve that multiplies the "
            "response and all predictors alike would look the same."
        )
    else:
        table.verdict = "none"
        reason = f"{steady} {level} is steady {of_level}. A small study can miss much."
    form = "no" if table.verdict == "none" else table.verdict
    table.explanation = f"The data point to {form} distortion. {reason}"
    return table


def bonferroni(p_values: list[float]) -> tuple[float, str]:
    """The smallest p-value, corrected for their number; and the same in words."""
    corrected = min(min(p_values, default=1) * max(len(p_values), 1), 1)
    text = p_value(corrected)
    text = f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
    several = f", corrected for {len(p_values)} tests" if len(p_values) > 1 else ""
    return corrected, f"({text}{several})"
