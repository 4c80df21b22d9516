"""The table that ``distortion_test()`` returns, and the verdict that it prints."""

import html
import textwrap

import numpy as np
import pandas as pd

from calme._arrays import Array
from calme._report.numbers import p_value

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
        return f"{pd.DataFrame(self)!r}\n\n{textwrap.fill(self.explanation, 88)}"

    def _repr_html_(self) -> str:
        return f"{self.to_html()}\n<p>{html.escape(self.explanation)}</p>"


def judge(
    terms: tuple[str, ...], statistics: Array, p_values: Array, confounder: str
) -> DistortionTest:
    """The arrays hold the terms' tests, then that of the level at mean predictors."""
    table = DistortionTest(
        {"statistic": statistics[:-1], "p_value": p_values[:-1]}, index=list(terms)
    )
    slopes = table["p_value"].drop("Intercept", errors="ignore")
    corrected = min(
        float(np.min(slopes.to_numpy(), initial=1)) * max(len(slopes), 1), 1
    )
    evidence = f"({_equals(corrected)}, corrected for {len(slopes)} slopes)"
    evidence = evidence if len(slopes) > 1 else f"({_equals(corrected)})"
    steady = (
        f"No slope changes detectably with {confounder} {evidence}"
        if len(slopes)
        else "The model has no slope to tell the two forms apart"
    )
    level = f"the response at average predictors ({_equals(p_values[-1])})"
    if corrected < _LEVEL:
        table.verdict = "multiplicative"
        table.explanation = (
            f"The data point to multiplicative distortion: the slope of "
            f"{slopes.idxmin()} changes with {confounder} {evidence}."
        )
    elif p_values[-1] < _LEVEL:
        table.verdict = "additive"
        table.explanation = (
            f"The data point to additive distortion. {steady}; what changes is {level}. "
            "The adjusted coefficients hold under either form."
        )
    else:
        table.verdict = "none"
        table.explanation = (
            f"The data point to no distortion. {steady}; nor does {level} change. "
            "A small study can miss a real one."
        )
    return table


def _equals(p: float) -> str:
    text = p_value(p)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
