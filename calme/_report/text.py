"""Render a document as plain text, within 88 columns."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

from calme._report.table import Document, Table

WIDTH = 88
#: Long labels are wrapped, but not to less than this.
_NARROWEST_LABEL = 14
_WIDEST_HEADING = 30


def render(document: Document) -> str:
    indent = max((len(name) for name, _ in document.facts), default=0) + 2
    facts = [_fill(f"{name}:".ljust(indent), text) for name, text in document.facts]
    blocks = ["\n".join([_fill("", document.title), *facts])]
    blocks += [_titled(table) for table in document.tables]
    if document.notes:
        blocks.append("\n".join(["Notes", *(_fill("- ", n) for n in document.notes)]))
    return "\n\n".join(block for block in blocks if block)


def _fill(lead: str, text: str) -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )


def _titled(table: Table) -> str:
    return f"{_fill('', table.title)}\n{_fitted(table)}".strip("\n")


def _fitted(table: Table) -> str:
    """Give up, in turn, wide gaps, aligned points, unbroken labels, and one panel."""
    aligned = _align_points(table)
    for rows, gap in ((aligned, 2), (aligned, 1), (table.rows, 1)):
        text = _layout(table, rows, gap)
        if _width(text) <= WIDTH:
            return text
    excess = _width(text) - WIDTH
    longest = max(len(row[0]) for row in table.rows)
    narrowest = min(longest, _NARROWEST_LABEL)
    text = _layout(table, table.rows, 1, wrap=max(longest - excess, narrowest))
    if _width(text) <= WIDTH or len(table.header) <= table.labels + 1:
        return text
    middle = (table.labels + len(table.header) + 1) // 2
    left, right = range(middle), [0, *range(middle, len(table.header))]
    return "\n\n".join(
        _fitted(_panel(table, columns, labels))
        for columns, labels in ((left, table.labels), (right, 1))
    )


def _panel(table: Table, columns: Sequence[int], labels: int) -> Table:
    rows = [[row[k] for k in columns] for row in table.rows]
    return Table("", [table.header[k] for k in columns], rows, labels)


def _layout(
    table: Table, rows: Sequence[Sequence[str]], gap: int, wrap: int | None = None
) -> str:
    """tabulate cannot narrow the gaps of a table whose cells have several lines."""
    limits = [wrap or WIDTH * 10] + [_WIDEST_HEADING] * (len(table.header) - 1)
    head = _lines(table.header, limits)
    body = [line for row in rows for line in _lines(row, limits[:1])]
    widths = [max(map(len, column)) for column in zip(*head, *body, strict=True)]

    def join(line: Sequence[str]) -> str:
        padded = (
            cell.ljust(width) if k < table.labels else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        return (" " * gap).join(padded).rstrip()

    rule = "-" * (sum(widths) + gap * (len(widths) - 1))
    return "\n".join([*map(join, head), rule, *map(join, body)])


def _lines(row: Sequence[str], limits: Sequence[int]) -> list[tuple[str, ...]]:
    """A row as lines of cells, with its first cells wrapped to ``limits``."""
    wrapped = [textwrap.wrap(c, n) or [""] for c, n in zip(row, limits, strict=False)]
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


def _width(text: str) -> int:
    return max(map(len, text.splitlines()))
