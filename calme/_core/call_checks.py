"""Catch the calls of a model that Python or NumPy would refuse in their own words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calme._core.errors import CalmeError
from calme._core.families import FAMILIES

#: The arguments that may hold several values.
_PLURAL = frozenset(
    {"data", "long_data", "longitudinal", "undistorted", "given", "additive"}
    | {"bins", "bandwidth", "time_bandwidth"}
)
#: The options that name a column.
_COLUMNS = frozenset(
    {
        "weights",
        "offset",
        "survey_weights",
        "cluster",
        "strata",
        "time",
        "group",
        "occasion",
    }
)


def check_call(function: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
    """Refuse too few or too many unnamed arguments, and an array for a single value."""
    name = f"calme.{function}"
    if len(args) > 2:
        raise CalmeError(
            f"{name} takes the formula and the data by position, and every option by "
            f"name. Write {name}(formula, data, {_named(args[2])})."
        )
    given = [*("formula", "data")[: len(args)], *kwargs]
    if given.count("formula") != 1 or given.count("data") != 1:
        raise CalmeError(
            f"{name} needs one formula and one table, as in {name}('y ~ x', data)."
        )
    if args and not isinstance(args[0], str) and isinstance(args[-1], str):
        raise CalmeError(f"The formula comes before the data: {name}('y ~ x', data).")
    for option, value in kwargs.items():
        if option not in _PLURAL and hasattr(value, "__array__") and np.ndim(value):
            raise CalmeError(_not_an_array(option, type(value).__name__))


def _named(value: object) -> str:
    """An unnamed option, under the name that its form suggests."""
    if isinstance(value, str) and "|" in value:
        has_response = "~" in value and not value.lstrip().startswith("~")
        return f"{'longitudinal' if has_response else 'random'}={value!r}"
    if isinstance(value, str) and value in FAMILIES:
        return f"family={value!r}"
    return "option=value"


def _not_an_array(option: str, kind: str) -> str:
    if option not in _COLUMNS:
        return f"{option}= takes one value, and was given several ({kind})."
    return (
        f"{option}= takes the name of a column, not its values ({kind}). Put them in the "
        f"table, as with data.assign(v=values), and write {option}='v'."
    )
