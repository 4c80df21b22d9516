"""How numbers are spelled in files, with a decimal point or a decimal comma."""

import re
from numbers import Real
from typing import Any


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?P<gap>[{thousands}' ])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    )
    return re.compile(
        rf"[-+]?(?:{grouped}(?:[{decimal}][0-9]+)?|[Ii]nf(?:inity)?"
        rf"|(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?)"
    )


#: By decimal mark: what a number looks like, and how to rewrite it for Python.
_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_TYPOGRAPHY = str.maketrans(
    "\u2212\u00a0\u202f\u2009\u2019０１２３４５６７８９．，－", "-   '0123456789.,-"
)
#: Every number begins with one of these.
FIRST_CHARACTERS = frozenset("0123456789+-.,Ii\u2212０１２３４５６７８９．，－")


def is_number(cell: Any) -> bool:
    """Whether a cell is stored as a number."""
    return isinstance(cell, Real) and not isinstance(cell, bool)


def looks_like_number(cell: Any) -> bool:
    """Whether a cell is a number, or spells one with either decimal mark."""
    return bool(marks_of(cell.strip())) if isinstance(cell, str) else is_number(cell)


def marks_of(cell: str) -> str:
    """The decimal marks with which ``cell`` is a number."""
    return "".join(mark for mark in _NUMBER if plain(cell, mark))


def plain(cell: str, mark: str) -> str | None:
    """A number as Python writes it, or None for other text."""
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    match = _NUMBER[mark].fullmatch(cell)
    if match is None:
        return None
    return cell.translate(_PLAIN[mark]) if match["gap"] or mark == "," else cell


def value_of(spelling: str) -> int | float:
    """The value of a `plain` number. Whole ones stay exact."""
    is_whole = len(spelling) < 40 and spelling.lstrip("+-").isdigit()
    return int(spelling) if is_whole else float(spelling)
