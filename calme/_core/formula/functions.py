"""The functions that every formula may call: formulaic's, and those R users type."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.columns import id_text
from calme._core.formula import formulaic_adapter
from calme._core.formula.limits import MAX_CELLS, MAX_COLUMNS

_TRANSFORMS = formulaic_adapter.transforms()


@dataclass(frozen=True)
class MarkedFactor:
    """What ``C(...)`` returns: values to be coded, and how."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _factor(values: Any, levels: Any = None) -> MarkedFactor:
    return MarkedFactor(values, levels=levels)


def _categorical(values: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
    return MarkedFactor(values, contrasts, levels)


def _relevel(factor: Any, ref: Any) -> MarkedFactor:
    marked = factor if isinstance(factor, MarkedFactor) else MarkedFactor(factor)
    levels = {id_text(level): level for level in pd.unique(pd.Series(marked.values))}
    base = levels.get(id_text(ref), ref)
    return MarkedFactor(marked.values, _TRANSFORMS["Treatment"](base), marked.levels)


def _cut(values: Any, breaks: Any, right: bool = True) -> Any:
    if np.ndim(breaks) == 0:
        raise ValueError("give the breaks themselves, as in cut(age, c(0, 40, Inf))")
    ends = zip(breaks, breaks[1:], strict=False)
    labels = [f"({a:g},{b:g}]" if right else f"[{a:g},{b:g})" for a, b in ends]
    return pd.cut(values, breaks, right=right, labels=labels)


def _as_numeric(values: Any) -> Any:
    """The numbers that a factor's levels spell. R would give their positions."""
    values = values.values if isinstance(values, MarkedFactor) else values
    return np.asarray(values).astype(np.float64)


def _check_width(values: Any, columns: Any) -> None:
    if columns > MAX_COLUMNS or columns * len(values) > MAX_CELLS:
        raise ValueError(
            f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
        )


def _bounded(basis: Callable[..., Any]) -> Any:
    """A formulaic basis that refuses a huge ``df`` or ``degree`` before it allocates."""

    def checked(values: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        for size in (*args[:1], options.get("df"), options.get("degree")):
            _check_width(values, size or 0)
        return basis(values, *args, _state=_state, **options)

    return formulaic_adapter.stateful(checked)


def _natural_spline(
    values: Any, df: int = 1, knots: Any = None, _state: Any = None
) -> Any:
    """The curves of R's ``ns``, with its knots, in another basis."""
    if "inner" not in _state:
        shares = np.linspace(0, 1, df + 1)[1:-1]
        _state["inner"] = np.quantile(values, shares) if knots is None else knots
    return _TRANSFORMS["cr"](
        values,
        knots=np.ravel(_state["inner"]),
        constraints="center",
        _state=_state.setdefault("spline", {}),
    )


def _log(values: Any, base: float | None = None) -> Any:
    # np.log would take a second argument as the place to write its result.
    return np.log(values) if base is None else np.log(values) / np.log(base)


def as_number(value: Any) -> Any:
    """Booleans as 0 and 1, for arithmetic: NumPy has ``True + True == True``."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype == bool:
        return value.astype(np.float64)
    return value


def _mean_reading(*readings: Any) -> Any:
    """Each row's mean of the readings that it has."""
    return pd.DataFrame(np.array(readings, dtype=np.float64).T).mean(axis=1)


#: Calls whose first argument is read as labels, even when it looks like numbers.
FACTOR_MAKERS = frozenset({"C", "factor", "as.factor", "relevel"})

#: Calls that mark a term for one model, and are never evaluated.
MARKERS = frozenset({"s", "me", "offset"})

FUNCTIONS: dict[str, Any] = {
    # lag() depends on the order of rows, and hashed() merges levels unannounced.
    **{k: v for k, v in _TRANSFORMS.items() if k not in ("lag", "hashed", "Q")},
    "C": _categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "as.numeric": _as_numeric,
    "as.integer": lambda values: np.trunc(_as_numeric(values)),
    "cut": _cut,
    **{name: _bounded(_TRANSFORMS[name]) for name in ("poly", "bs", "cr", "cs", "cc")},
    "ns": _bounded(_natural_spline),
    "mean": lambda values: np.mean(values),
    "median": lambda values: np.median(values),
    "sd": lambda values: np.std(values, ddof=1),
    "min": lambda values: np.min(values),
    "max": lambda values: np.max(values),
    "c": lambda *values: list(values),
    "log": _log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "tan": np.tan,
    "ceiling": np.ceil,
    "round": lambda values, digits=0: np.round(values, digits),
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "mean_reading": _mean_reading,
    "ifelse": np.where,
    "pi": np.pi,
    "Inf": np.inf,
}
