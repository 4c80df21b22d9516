"""Call a function of a formula, and check its arguments in the user's terms."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.formula import formulaic_adapter
from calme._core.messages import Notes, listing, suggestion


class Misuse(Exception):
    """A mistake inside an expression. Its text is the cause and the cure."""


@dataclass(frozen=True)
class Context:
    """What a function with the parameter ``_context`` gets, for one call in a formula."""

    state: dict[str, Any]  #: lasts from the fit to predictions
    notes: Notes

    def learn(self, name: str, compute: Callable[[], Any]) -> Any:
        """What ``compute`` gave on the fitted data."""
        if name not in self.state:
            self.state[name] = compute()
        return self.state[name]


@dataclass(frozen=True)
class MarkedFactor:
    """What ``C(...)`` returns: values to be coded, and how."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    #: The levels before ``relevel()``. A full set of columns keeps this order.
    listed: tuple[Any, ...] = ()


def call_builtin(
    name: str,
    function: Callable[..., Any],
    context: Context,
    arguments: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    signature = _signature(function)
    own = {"_context": context} if "_context" in signature.parameters else {}
    try:
        signature.bind(*arguments, **options, **own)
    except TypeError:
        raise Misuse(_usage(name, signature, options)) from None
    return function(*arguments, **options, **own)


@cache
def _signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(function)


def _usage(name: str, signature: inspect.Signature, options: dict[str, Any]) -> str:
    shown = [
        "..."
        if p.kind is p.VAR_POSITIONAL
        else p.name + "=" * (p.default is not p.empty)
        for p in signature.parameters.values()
        if not p.name.startswith("_")
    ]
    usage = f"{name}({', '.join(map(_in_r, shown))})"
    known = [_in_r(parameter) for parameter in signature.parameters]
    for option in map(_in_r, options):
        if option not in known:
            return (
                f"{name}() has no {option}=.{suggestion(option, known)} It is {usage}."
            )
    return f"its arguments do not fit {usage}."


#: R's dotted options, which reach a function with underscores.
_DOTTED = ("na.rm", "include.lowest", "Boundary.knots", "dig.lab", "length.out")


def _in_r(name: str) -> str:
    dotted = name.replace("_", ".")
    return dotted if dotted.rstrip("=") in _DOTTED else name


def is_labels(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(value, MarkedFactor) or isinstance(dtype, pd.CategoricalDtype)


def as_number(value: Any) -> Any:
    """A value for arithmetic. Booleans are 0 and 1: NumPy has ``True + True == True``."""
    if is_labels(value):
        values = pd.Series(value.values if isinstance(value, MarkedFactor) else value)
        what = "a factor" if values.name is None else f"'{values.name}'"
        raise Misuse(
            f"it needs numbers, and {what} has the levels "
            f"{listing(values.unique(), most=3)}. Compare it with a level, as in "
            "g == 'a', or convert it with as.numeric()."
        )
    if isinstance(value, str) or value is None or callable(value):
        what = "a function" if callable(value) else repr(value)
        raise Misuse(f"it needs numbers, not {what}. Write a column without quotes.")
    if isinstance(value, list) or getattr(value, "dtype", None) == np.bool_:
        return (np.array(value) if isinstance(value, list) else value).astype(float)
    return value


def defined(values: Any) -> Any:
    """A comparison would turn NaN into False, and hide it."""
    if np.any(pd.isna(values.values if isinstance(values, MarkedFactor) else values)):
        raise Misuse(
            "it uses values that are undefined in some rows. Correct or remove those "
            "rows, or choose a transform that is defined there."
        )
    return values


def one_column(value: Any, name: str) -> Array:
    """The (rows,) finite numbers that the function ``name`` works on."""
    values = np.asarray(formulaic_adapter.unwrap(as_number(value))[0])
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise Misuse(f"{name}() needs one column of numbers as its first argument.")
    values = values.astype(np.float64, copy=False)
    defined(np.where(np.isinf(values), np.nan, values))
    return values


def numbers(value: Any, name: str) -> Array:
    """An option that lists numbers, such as ``knots``."""
    values = np.ravel(value)
    if values.dtype.kind not in "iuf" or np.isnan(values).any():
        raise Misuse(f"{name}= must be numbers, as in c(1, 2).")
    return values.astype(np.float64)


def whole(value: Any, name: str, least: int) -> int:
    if not (
        isinstance(value, Real) and float(value) % 1 == 0 and float(value) >= least
    ):
        raise Misuse(f"{name}= must be one whole number, {least} or more.")
    return int(float(value))


def flag(value: Any, name: str) -> bool:
    if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
        raise Misuse(f"{name}= must be TRUE or FALSE.")
    return bool(value)
