"""Tell the worksheet of data from notes, code books and other tables."""

import itertools
import re
from dataclasses import dataclass, field
from functools import cached_property

from calme._core.data.grid import Row, clean_name, filled
from calme._core.data.header import TOP, header_position
from calme._core.data.numerals import looks_like_number
from calme._core.data.read_options import Reading
from calme._core.messages import listing

_NOT_DATA = re.compile(
    r"notes?|read ?me|about|info|legend|key|code ?book|codes|(data )?dictionary|variables",
    re.IGNORECASE,
)


@dataclass(frozen=True, kw_only=True)
class Sheet:
    rows: dict[int, Row]  #: those that are not empty, by their number
    is_hidden: bool
    #: The first and last row of each merged range, and its first field.
    merged: list[tuple[int, int, int]]
    uncalculated: list[str] = field(default_factory=list)  #: cells, such as C2

    @cached_property
    def top(self) -> list[Row]:
        return list(itertools.islice(self.rows.values(), TOP))

    @cached_property
    def names(self) -> set[str]:
        """Of its columns, if it is a table."""
        header = self.top[header_position(self.top, list(self.rows)[:TOP])]
        return {clean_name(cell).casefold() for cell in header} - {""}

    def has_numbers(self, least: int) -> bool:
        """Whether three rows or more are of several cells, ``least`` of them numbers."""
        rows = [row for row in self.top if filled(row) > 1]
        return sum(sum(map(looks_like_number, row)) >= least for row in rows) > 2

    def is_like(self, other: "Sheet") -> bool:
        """Whether both have rows under much the same column names."""
        shared = len(self.names & other.names)
        smaller = min(len(self.names), len(other.names))
        return len(self.rows) > 1 and shared > 1 and 2 * shared > smaller

    def describes(self, other: "Sheet") -> bool:
        """Whether this lists the column names of ``other`` down its rows."""
        cells = {clean_name(c).casefold() for row in self.top[1:] for c in row[:2]}
        return 2 * len(cells & other.names) > len(other.names)


def choose_sheet(sheets: dict[str, Sheet], reading: Reading) -> Sheet:
    """The one that was asked for, or else the only one with rows of several numbers.

    Other tables draw a warning. One with the same columns and as many rows, or one that
    is shown while the first is hidden, makes the choice the user's.
    """
    used = {name: sheet for name, sheet in sheets.items() if sheet.rows}
    if reading.sheet is not None or len(used) < 2:
        return reading.choose(sheets, list(used))
    likely = [name for name, sheet in used.items() if sheet.has_numbers(2)] or [
        name for name, sheet in used.items() if _may_be_data(name, sheet)
    ]
    likely = [name for name in likely if not used[name].is_hidden] or likely
    if len(likely) != 1:
        return reading.choose(sheets, likely or list(used))
    best = used.pop(likely[0])
    rivals = {
        name: sheet
        for name, sheet in used.items()
        if sheet.is_like(best)
        or (_may_be_data(name, sheet) and not sheet.describes(best))
    }
    if any(_is_as_likely(sheet, best) for sheet in rivals.values()):
        return reading.choose(sheets, [n for n in sheets if n in {*likely, *rivals}])
    if rivals:
        reading.warn(
            f"sheet '{likely[0]}' was read, and not {listing(rivals, 'or')}. To choose, "
            f"pass sheet={likely[0]!r} or another to read_table."
        )
    elif used:
        reading.note(f"sheet '{likely[0]}' was read.")
    return best


def _may_be_data(name: str, sheet: Sheet) -> bool:
    return sheet.has_numbers(1) and not _NOT_DATA.fullmatch(name.strip())


def _is_as_likely(rival: Sheet, best: Sheet) -> bool:
    if rival.is_hidden:
        return False
    return best.is_hidden or (rival.is_like(best) and len(rival.rows) >= len(best.rows))
