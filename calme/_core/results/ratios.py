"""Turn logarithms into odds, rate and hazard ratios."""

from typing import TypeVar

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.errors import CalmeError
from calme._core.formula.tokens import call_parts

Columns = TypeVar("Columns", pd.DataFrame, dict[str, Array])

#: A summary gives no table of these, as not every log() response is read that way.
GEOMETRIC = "Geometric mean ratio"


def ratio_name(design: Design) -> str | None:
    """What exp(β) is called in a model of this design; None if it is no ratio."""
    family = design.family
    if design.survival is not None or family.link_name == "cloglog":
        return "Hazard ratio"
    if family.is_linear:
        function, arguments = call_parts(design.response.label)
        return (
            GEOMETRIC if function in ("log", "np.log") and len(arguments) == 1 else None
        )
    if family.link is not None and family.link_name == "log":
        return "Risk ratio" if family.is_binary else family.ratio or "Mean ratio"
    return family.ratio if family.link is None else None


def exponentiated(table: Columns) -> Columns:
    """A table like `tidy`'s as ratios. The SE is the delta method's; tests are kept."""
    ratios = table.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for name in ("estimate", "conf_low", "conf_high"):
            ratios[name] = np.exp(table[name])
        ratios["std_error"] = table["std_error"] * ratios["estimate"]
    return ratios


def no_ratios(option: str, whose: str = "this fit") -> CalmeError:
    """The error for an ``option`` that asks for ratios where there are none."""
    return CalmeError(
        f"{option} gives ratios, which need a logit or log link, a log() response or a "
        f"Cox model. The coefficients of {whose} are differences. Remove it."
    )
