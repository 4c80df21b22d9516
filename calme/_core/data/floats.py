"""Widen short floats to the numbers that were typed into them."""

import numpy as np

from calme._core.arrays import Array

#: The largest power of ten that a float64 holds exactly.
_EXACT_POWER = 22


def widen(values: Array) -> Array:
    """Floats as float64. A float32 or float16 becomes the shortest decimal that it holds.

    5.7 is stored as 5.6999998, and a plain cast would put it below a cut-point of 5.7.
    """
    wide = values.astype(np.float64, order="C", copy=False)
    if values.dtype.itemsize >= 8:
        return wide
    short, flat = values.ravel(), wide.reshape(-1)
    pending = np.flatnonzero(np.isfinite(flat) & (flat != 0))
    exponent = np.floor(np.log10(np.abs(flat[pending]))).astype(np.intp)
    surely_held = np.finfo(values.dtype).precision
    powers = np.array([float(10**k) for k in range(_EXACT_POWER + 1)])
    for digits in range(surely_held, surely_held + 3):
        places = (digits - 1 - exponent).clip(-_EXACT_POWER, _EXACT_POWER)
        up, down = powers[places.clip(0)], powers[(-places).clip(0)]
        decimal = np.rint(flat[pending] * up / down) * down / up
        with np.errstate(over="ignore"):
            found = decimal.astype(values.dtype) == short[pending]
        flat[pending[found]] = decimal[found]
        pending, exponent = pending[~found], exponent[~found]
    return wide
