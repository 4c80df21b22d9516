"""The functions that every formula may call: formulaic's, and those R users type."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS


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
    values = factor.values if isinstance(factor, MarkedFactor) else factor
    return MarkedFactor(values, TRANSFORMS["Treatment"](ref))


def _log(values: Any, base: float | None = None) -> Any:
    # np.log would take a second argument as the place to write its result.
    return np.log(values) if base is None else np.log(values) / np.log(base)


def as_number(value: Any) -> Any:
    """Booleans as 0 and 1, for arithmetic: NumPy has ``True + True == True``."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype == bool:
        return value.astype(np.float64)
    return value


#: Calls whose first argument is read as labels, even when it looks like numbers.
FACTOR_MAKERS = frozenset({"C", "factor", "as.factor", "relevel"})

#: Calls that mark a term for one model, and are never evaluated.
MARKERS = frozenset({"s", "me", "offset"})

FUNCTIONS: dict[str, Any] = {
    # lag() depends on the order of rows, and hashed() merges levels unannounced.
    **{k: v for k, v in TRANSFORMS.items() if k not in ("lag", "hashed", "Q")},
    "C": _categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "as.numeric": as_number,
    "c": lambda *values: list(values),
    "log": _log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "round": np.round,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "pi": np.pi,
}
