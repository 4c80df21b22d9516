"""Render a document as plain text, within 88 columns."""

import sys
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from calme._core.report.table import Document, Table

WIDTH = 88
#: Long labels are wrapped, but not to less than this.
_NARROWEST_LABEL = 14
_WIDEST_HEADING = 30


def render(document: Document) -> str:
    document = document.escaped(str)
    indent = max((_width(name) for name, _ in document.facts), default=0) + 2
    facts = [_fill(_pad(f"{name}:", indent), text) for name, text in document.facts]
    blocks = ["\n".join([_fill("", document.title), *facts])]
    blocks += [_titled(table) for table in document.tables]
    if document.notes:
        blocks.append("\n".join(["Notes", *(_fill("- ", n) for n in document.notes)]))
    return "\n\n".join(block for block in blocks if block)


def printable(text: str) -> str:
    """``text``, with an escape for each character that the console cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _fill(lead: str, text: str) -> str:
    indent = _width(lead)
    return lead + f"\n{' ' * indent}".join(_wrap(text, max(WIDTH - indent, 2)))


def _wrap(text: str, limit: int) -> list[str]:
    def wrapped(characters: int) -> list[str]:
        return textwrap.wrap(text, characters, break_on_hyphens=False) or [""]

    lines = wrapped(limit)
    # textwrap counts characters, and some are two columns wide.
    return lines if max(map(_width, lines)) <= limit else wrapped(limit // 2)


def _titled(table: Table) -> str:
    return f"{_fill('', table.title)}\n{_fitted(table)}".strip("\n")


def _fitted(table: Table) -> str:
    """Give up, in turn, wide gaps, aligned points, unbroken labels, and one panel."""
    aligned = _align_points(table)
    attempts = [(aligned, 2, WIDTH), (aligned, 1, WIDTH), (table.rows, 1, WIDTH)]
    attempts += [(table.rows, 1, n) for n in range(62, _NARROWEST_LABEL - 1, -4)]
    for rows, gap, label_width in attempts:
        lines = _layout(table, rows, gap, label_width)
        if max(map(_width, lines)) <= WIDTH:
            return "\n".join(lines)
    labels, columns = table.labels, len(table.header)
    if columns <= labels + 1:
        return "\n".join(lines)
    middle = (labels + columns + 1) // 2
    halves = range(middle), [*range(labels), *range(middle, columns)]
    return "\n\n".join(_fitted(_panel(table, half)) for half in halves)


def _panel(table: Table, columns: Sequence[int]) -> Table:
    rows = [[row[k] for k in columns] for row in table.rows]
    return Table("", [table.header[k] for k in columns], rows, table.labels)


def _layout(
    table: Table, rows: Sequence[Sequence[str]], gap: int, label_width: int
) -> list[str]:
    """tabulate cannot narrow the gaps of a table whose cells have several lines."""
    limits = [label_width] * table.labels
    headings = [min(label_width, _WIDEST_HEADING)] * (len(table.header) - table.labels)
    head = _lines(table.header, limits + headings)
    body = [line for row in rows for line in _lines(row, limits)]
    widths = [max(map(_width, column)) for column in zip(*head, *body, strict=True)]

    def join(line: Sequence[str]) -> str:
        padded = (
            _pad(cell, width, left=k >= table.labels)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        return (" " * gap).join(padded).rstrip()

    rule = "-" * (sum(widths) + gap * (len(widths) - 1))
    return [*map(join, head), rule, *map(join, body)]


def _lines(row: Sequence[str], limits: Sequence[int]) -> list[tuple[str, ...]]:
    """A row as lines of cells, with its first cells wrapped to ``limits``."""
    wrapped = [_wrap(cell, limit) for cell, limit in zip(row, limits, strict=False)]
    cells = wrapped + [[cell] for cell in row[len(limits) :]]
    return list(zip_longest(*cells, fillvalue=""))


def _align_points(table: Table) -> list[list[str]]:
    """Pad numbers on the right, so that their decimal points line up."""
    columns = [list(column) for column in zip(*table.rows, strict=True)]
    for column in columns[table.labels :]:
        if not any(" " in cell or "e" in cell for cell in column):
            tails = [len(cell) - len(cell.partition(".")[0]) for cell in column]
            column[:] = [
                c + " " * (max(tails) - t) for c, t in zip(column, tails, strict=True)
            ]
    return [list(row) for row in zip(*columns, strict=True)]


def _pad(text: str, width: int, *, left: bool = False) -> str:
    spaces = " " * (width - _width(text))
    return spaces + text if left else text + spaces


def _width(line: str) -> int:
    """The columns that ``line`` takes in a terminal."""
    if line.isascii():
        return len(line)
    visible = (c for c in line if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in visible)
