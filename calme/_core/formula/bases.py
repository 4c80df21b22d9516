"""The functions of a formula that give several columns: polynomials and splines.

formulaic computes them. Here they get R's arguments, R's knots and their checks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.formula import arguments, formulaic_adapter
from calme._core.formula.arguments import Context, Misuse
from calme._core.formula.limits import MAX_CELLS, MAX_COLUMNS
from calme._core.messages import count

_TRANSFORMS = formulaic_adapter.transforms()


class CentredBasis(dict[Any, Array]):
    """Columns with means of zero. Less ``origin``, they span what R's columns do."""

    origin: Array


def poly(
    x: Any, *others: Any, degree: Any = None, raw: Any = False, _context: Context
) -> Any:
    """``others`` may hold the degree, and then ``raw``. R takes more variables there."""
    values = arguments.one_column(x, "poly")
    if any(map(np.ndim, others)) or len(others) > (2 if degree is None else 0):
        raise Misuse("poly() takes one variable. Write poly(x, 2) * poly(z, 2).")
    degree = others[0] if others else 1 if degree is None else degree
    raw = arguments.flag(others[1] if others[1:] else raw, "raw")
    degree = _size(degree, "degree", 1, values)
    if _context.learn("distinct", lambda: len(np.unique(values))) <= degree and not raw:
        raise Misuse(
            f"its degree must be less than its {_context.state['distinct']} distinct "
            "values. Lower it."
        )
    return _TRANSFORMS["poly"](values, degree, raw, _state=_context.state)


def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    Boundary_knots: Any = None,
    include_intercept: bool = False,
    _context: Context,
) -> Any:
    values = arguments.one_column(x, "bs")
    degree = _size(degree, "degree", 0, values)
    whole = arguments.flag(intercept or include_intercept, "intercept")
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    low, high = _context.learn("bounds", lambda: _bounds(values, bounds))
    inner = _context.learn(
        "inner", lambda: _inner_knots(values, df, knots, degree + whole, low, high)
    )
    outside = int(((values < low) | (values > high)).sum())
    if outside and extrapolation is None:
        _context.notes.warn(
            f"In {count(outside, 'row')}, the variable in bs() lies outside its boundary "
            f"knots, {low:g} to {high:g}. The outer polynomials are extended there, "
            "which can be far off; ns() extends straight lines."
        )
    return _TRANSFORMS["bs"](
        values,
        knots=inner,
        degree=degree,
        include_intercept=whole,
        lower_bound=low,
        upper_bound=high,
        extrapolation=_extrapolation(extrapolation or "extend", outside, low, high),
        _state=_context.state.setdefault("spline", {}),
    )


def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
    *,
    _context: Context,
) -> Any:
    """The curves of R's ``ns``, with its knots, in another basis."""
    values = arguments.one_column(x, "ns")
    whole = arguments.flag(intercept, "intercept")
    low, high = _context.learn("bounds", lambda: _bounds(values, Boundary_knots))

    def distinct_knots() -> Array:
        inner = _inner_knots(values, df, knots, 1 + whole, low, high)
        kept = np.unique(inner[(inner > low) & (inner < high)])
        if len(kept) < len(inner):
            _context.notes.warn(
                f"Some knots of ns() coincide, as its variable has ties. It has "
                f"{count(len(kept), 'inner knot')} in place of {len(inner)}, and differs "
                "from R's. Lower df=, or give knots=."
            )
        return kept

    inner = _context.learn("inner", distinct_knots)

    def columns(at: Array) -> dict[Any, Array]:
        if not len(inner):
            share = (at - low) / (high - low)
            centre = _context.learn("centre", share.mean)
            return {1: 1 - share, 2: share} if whole else {1: share - centre}
        basis = _TRANSFORMS["cr"](
            at,
            knots=inner,
            lower_bound=low,
            upper_bound=high,
            constraints=None if whole else "center",
            _state=_context.state.setdefault("spline", {}),
        )
        return dict(formulaic_adapter.unwrap(basis)[0])

    if whole:
        return columns(values)
    centred = CentredBasis(columns(values))
    centred.origin = np.concatenate(list(columns(np.array([low])).values()))
    return centred


def cubic_spline(name: str) -> Callable[..., Any]:
    """formulaic's ``cr``, ``cs`` or ``cc``."""

    def spline(
        x: Any,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
        *,
        extrapolation: str = "extend",
        _context: Context,
    ) -> Any:
        values = arguments.one_column(x, name)
        if (df is None) == (knots is None):
            raise Misuse(f"give either df= or knots=, as in {name}(x, df=4).")
        bounds = (lower_bound, upper_bound)
        low, high = _context.learn("bounds", lambda: _bounds(values, bounds))
        outside = int(((values < low) | (values > high)).sum())
        if knots is not None:
            knots = _inner_knots(values, None, knots, 0, low, high)
        return _TRANSFORMS[name](
            values,
            df=None if df is None else _size(df, "df", 2, values),
            knots=knots,
            lower_bound=low,
            upper_bound=high,
            constraints=constraints,
            extrapolation=_extrapolation(extrapolation, outside, low, high),
            _state=_context.state.setdefault("spline", {}),
        )

    return spline


def _size(value: Any, name: str, least: int, values: Array) -> int:
    """A ``df`` or ``degree``, refused if it is huge before anything is allocated."""
    size = arguments.whole(value, name, least)
    if size > MAX_COLUMNS or size * len(values) > MAX_CELLS:
        raise Misuse(f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells.")
    return size


def _bounds(values: Array, given: Any) -> tuple[float, float]:
    if np.shape(given) != (2,):
        raise Misuse("Boundary.knots= must be two numbers, as in c(0, 10).")
    ends = [values.min(), values.max()]
    ends = [own if end is None else end for own, end in zip(ends, given, strict=True)]
    low, high = np.sort(arguments.numbers(ends, "Boundary.knots"))
    if not 0 < high - low < np.inf:
        raise Misuse(
            f"a spline needs a range, and its variable's is {low:g} to {high:g}."
        )
    return float(low), float(high)


def _inner_knots(
    values: Array, df: Any, knots: Any, least: int, low: float, high: float
) -> Array:
    """Those given, or quantiles. With none, the basis has ``least`` columns."""
    if knots is None:
        size = least if df is None else _size(df, "df", least, values)
        inside = values[(values >= low) & (values <= high)]
        if not len(inside):
            raise Misuse(
                f"no value lies between its boundary knots, {low:g} and {high:g}."
            )
        return np.quantile(inside, np.linspace(0, 1, size - least + 2)[1:-1])
    inner = np.sort(arguments.numbers(knots, "knots"))
    _size(len(inner), "knots", 0, values)
    if ((inner < low) | (inner > high)).any():
        raise Misuse(
            f"its knots must lie in its variable's range, {low:g} to {high:g}."
        )
    return inner


def _extrapolation(choice: Any, outside: int, low: float, high: float) -> str:
    if choice not in ("extend", "clip", "zero", "na", "raise"):
        raise Misuse("extrapolation= must be 'extend', 'clip', 'zero' or 'raise'.")
    if outside and choice == "raise":
        raise Misuse(
            f"its variable lies outside {low:g} to {high:g} in {count(outside, 'row')}. "
            "Leave those out, or remove extrapolation='raise'."
        )
    return str(choice)
