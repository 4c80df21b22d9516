"""The functions that every formula may call: formulaic's, and those R users type."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from calme._core.formula import arguments, bases, factors, formulaic_adapter
from calme._core.formula.arguments import Context, Misuse, as_number, is_labels
from calme._core.formula.limits import MAX_PRODUCTS

_TRANSFORMS = formulaic_adapter.transforms()


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """NumPy would take a second argument as the place to write its result."""
    return lambda x: function(as_number(x))


def _summary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    def summary(x: Any, *, na_rm: bool = False) -> Any:
        return function(_present(x, na_rm))

    return summary


def _present(x: Any, na_rm: Any) -> Any:
    values = np.asarray(as_number(x), dtype=np.float64)
    return values[~np.isnan(values)] if arguments.flag(na_rm, "na.rm") else values


def _quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    *,
    na_rm: bool = False,
    _context: Context,
) -> Any:
    shares = arguments.numbers(probs, "probs")
    if ((shares < 0) | (shares > 1)).any():
        raise Misuse("probs= must lie between 0 and 1.")
    found = _context.learn("quantiles", lambda: np.quantile(_present(x, na_rm), shares))
    return found[0] if len(found) == 1 else found


def _extreme(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def extreme(x: Any, *others: Any, na_rm: bool = False) -> Any:
        if na_rm and sum(np.ndim(value) > 0 for value in (x, *others)) > 1:
            raise Misuse(
                "rows with a missing value are dropped before it is, so na.rm= would "
                "not keep them. Compute it as a column first."
            )
        return reduce(function, map(as_number, (x, *others)))

    return extreme


def _log(x: Any, base: float | None = None) -> Any:
    logarithm = np.log(as_number(x))
    return logarithm if base is None else logarithm / np.log(as_number(base))


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(as_number(x), arguments.whole(digits, "digits", -300))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Text stays a factor, even if it spells numbers."""
    sides = [np.asarray(factors.labels_of(v)) if is_labels(v) else v for v in (yes, no)]
    condition = arguments.defined(as_number(test))
    if not any(is_labels(side) or isinstance(side, str) for side in (yes, no)):
        return np.where(condition, *sides)
    chosen = np.where(condition, *(np.asarray(side, dtype=object) for side in sides))
    return factors.labels_of(chosen)


def _scale(
    x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _context: Context
) -> Any:
    values = np.asarray(as_number(x))
    return _TRANSFORMS["scale"](values, center, scale, ddof, _state=_context.state)


def _center(x: Any, *, _context: Context) -> Any:
    return _scale(x, scale=False, _context=_context)


def _standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, *, _context: Context
) -> Any:
    return _scale(x, center, rescale, ddof, _context=_context)


def _combine(*values: Any) -> list[Any]:
    """R's ``c``, which joins lists but leaves columns whole."""
    nested = (v if isinstance(v, list | np.ndarray) else [v] for v in values)
    return [value for part in nested for value in part]


def _sequence(
    start: float, to: float, by: float | None = None, *, length_out: int | None = None
) -> list[float]:
    start, to = (float(arguments.numbers(end, "an end")[0]) for end in (start, to))
    if length_out is not None:
        by = (to - start) / (arguments.whole(length_out, "length.out", 2) - 1)
    step = np.copysign(1, to - start) if by is None else arguments.numbers(by, "by")[0]
    steps = np.float64(to - start) / step + 1e-10
    if not 0 <= steps < MAX_PRODUCTS:
        raise Misuse(f"seq() must reach its end in fewer than {MAX_PRODUCTS:,} steps.")
    values = start + step * np.arange(int(steps) + 1)
    return list(values.clip(min(start, to), max(start, to)))


def _is_missing(x: Any) -> Any:
    raise Misuse(
        "rows with a missing value are dropped before it is, so it would be FALSE in "
        "every row. Fill in the column, and make the indicator, before the fit."
    )


def _mean_reading(*readings: Any) -> Any:
    """Each row's mean of the readings that it has."""
    values = np.array(list(map(as_number, readings)), dtype=np.float64)
    return pd.DataFrame(values.T).mean(axis=1)


_ELEMENTWISE = {
    "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "exp": np.exp,
    "exp2": np.exp2, "exp10": lambda x: 10.0**x, "expm1": np.expm1, "sqrt": np.sqrt,
    "abs": np.abs, "sign": np.sign, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc,
    "qlogis": special.logit, "plogis": special.expit,
}  # fmt: skip
_SUMMARIES: dict[str, Callable[[Any], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda values: np.std(values, ddof=1),
    "var": lambda values: np.var(values, ddof=1),
    "IQR": lambda values: np.ptp(np.quantile(values, [0.25, 0.75])),
    "min": np.min,
    "max": np.max,
}

#: Calls whose first argument is read as labels, even when it looks like numbers.
FACTOR_MAKERS = frozenset(
    {"C", "factor", "as.factor", "relevel", "ordered", "as.ordered", "as.character"}
)

#: Calls whose later arguments may be lists, such as breaks, knots or levels.
LIST_TAKERS = FACTOR_MAKERS | {"cut", "quantile", "bs", "ns", "cr", "cs", "cc"}

#: Calls that mark a term for one model, and are never evaluated.
MARKERS = frozenset({"s", "me", "offset"})

#: Functions that calme checks the arguments of.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _summary(function) for name, function in _SUMMARIES.items()},
    **{name: bases.cubic_spline(name) for name in ("cr", "cs", "cc")},
    "poly": bases.poly,
    "bs": bases.b_spline,
    "ns": bases.natural_spline,
    "C": factors.categorical,
    **dict.fromkeys(("factor", "as.factor", "as.character"), factors.factor),
    **dict.fromkeys(("ordered", "as.ordered"), factors.ordered),
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "as.numeric": factors.as_numeric,
    "as.integer": lambda x, *, _context: np.trunc(
        factors.as_numeric(x, _context=_context)
    ),
    "as.logical": lambda x: arguments.defined(as_number(x)) != 0,
    **dict.fromkeys(("I", "droplevels"), lambda x: x),
    "scale": _scale,
    "center": _center,
    "standardize": _standardize,
    "quantile": _quantile,
    "log": _log,
    "round": _round,
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    "ifelse": _ifelse,
    "c": _combine,
    "seq": _sequence,
    "is.na": _is_missing,
    "mean_reading": _mean_reading,
}

#: What may follow the factor in ``C()``, with R's short names.
CONTRASTS: dict[str, Any] = {
    **{n: _TRANSFORMS[n] for n in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{n.lower(): _TRANSFORMS[n] for n in ("Treatment", "Sum", "Helmert", "Poly")},
    "contr": _TRANSFORMS["contr"],
}

#: Names that have a value without being called.
CONSTANTS: dict[str, Any] = {"np": np, "pi": np.pi, "Inf": np.inf}
