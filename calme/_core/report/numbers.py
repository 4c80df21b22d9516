"""Write numbers with the digits that their size and their precision call for."""

import math

#: Numbers outside this range are written with an exponent.
_SMALLEST, _LARGEST = 1e-5, 1e9


def number(value: float, digits: int = 4) -> str:
    """``value`` to ``digits`` significant digits; a missing value is blank."""
    return alike(value, scale=abs(value), digits=digits)[0]


def with_error(estimate: float, error: float, *others: float) -> list[str]:
    """An estimate, its SE and related numbers, all rounded to the same place.

    The place shows four digits of the estimate, but from two to three of the SE.
    """
    if not (math.isfinite(error) and error > 0):
        return alike(estimate, error, *others, scale=abs(estimate))
    size = max(abs(estimate), error)
    lead = _magnitude(size) - _magnitude(error)
    digits = min(max(4, lead + 2), lead + 3, 8)
    cells = alike(estimate, error, *others, scale=size, digits=digits)
    if lead + 2 > digits:  # the SE would be rounded away
        cells[1] = f"{error:.1e}"
    return cells


def alike(*values: float, scale: float, digits: int = 4) -> list[str]:
    """Round all ``values`` to the place that shows ``digits`` digits of ``scale``."""
    if not (math.isfinite(scale) and scale > 0):
        return [
            f"{value:.{digits}g}" if math.isfinite(value) else "" for value in values
        ]
    if _SMALLEST <= scale < _LARGEST:
        form = f"z.{max(digits - 1 - _magnitude(scale), 0)}f"
    else:
        form = f".{max(digits - 2, 2)}e"
    return [format(value, form) if math.isfinite(value) else "" for value in values]


def statistic(value: float) -> str:
    """A z, t or correlation."""
    if not math.isfinite(value):
        return ""
    return f"{value:z.2f}" if abs(value) < 1e5 else f"{value:.1e}"


def ratios(estimate: float, low: float, high: float, *others: float) -> list[str]:
    """Ratios to three digits, or to as many as show two digits of their interval."""
    digits = 3
    if 0 < high - low < estimate < math.inf:
        digits = min(max(digits, _magnitude(estimate) - _magnitude(high - low) + 2), 8)
    if 0 < high / 2 < low:  # a narrow interval is rounded to one place
        return alike(estimate, low, high, *others, scale=estimate, digits=digits)
    return [
        ">1e+99"
        if value > 1e99
        else "<1e-99"
        if value < 1e-99
        else number(value, digits)
        for value in (estimate, low, high, *others)
    ]


def degrees(df: float) -> str:
    """Degrees of freedom: to one decimal, unless they are whole or many."""
    if not math.isfinite(df):
        return ""
    return f"{df:.0f}" if df >= 100 or abs(df - round(df)) < 0.005 else f"{df:.1f}"


def p_value(value: float) -> str:
    if not math.isfinite(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _magnitude(value: float) -> int:
    return math.floor(math.log10(value) + 1e-9)
