"""Find the table in a grid of cells: under its title, and above its footnotes."""

import re

import numpy as np
import pandas as pd

from calme._core.data.decimal_marks import choose_marks
from calme._core.data.grid import Grid, Row, clean_name, filled, is_filled, select
from calme._core.data.header import (
    TOP,
    header_position,
    is_row_of_units,
    resembles_data,
    resembles_names,
)
from calme._core.data.numerals import looks_like_number
from calme._core.data.read_options import Reading
from calme._core.data.rows import row_ranges
from calme._core.data.summary_rows import summary_rows
from calme._core.messages import count


def find_table(grid: Grid, reading: Reading) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the number in the file of each of its rows."""
    kept = np.arange(len(grid.numbers))
    if reading.skip_rows:
        kept = kept[~np.isin(grid.numbers, reading.skip_rows)]
    if not len(kept):
        raise reading.error("it is empty.")
    top = _header(grid, kept, reading)
    header, end = grid.row(kept[top]), len(kept)
    while (
        end > top + 1 and filled(header) > 1 and _is_footnote(grid.row(kept[end - 1]))
    ):
        end -= 1
    for rows, place in [
        (kept[:top], "above the header"),
        (kept[end:], "below the data"),
    ]:
        if len(rows):
            reading.note(f"left out {row_ranges(grid.numbers[rows])}, {place}.")
    kept = kept[top + 1 : end]
    if not len(kept):
        raise reading.error("it has column names, and no rows of data under them.")
    kept = _without_second_header(grid, kept, reading)
    names = _names(grid, header, kept, reading)
    table, numbers = _typed(grid, names, kept, reading)
    # Without these rows a column may have another type, so the rest is read again.
    for find in (_repeated_headers, summary_rows):
        others = find(table, numbers, reading)
        if 0 < len(others) < len(kept):
            kept = np.delete(kept, others)
            table, numbers = _typed(grid, names, kept, reading)
    return table, numbers


def _header(grid: Grid, kept: np.ndarray, reading: Reading) -> int:
    """The header's position among the ``kept`` rows."""
    if reading.header_row is not None:
        (found,) = np.nonzero(grid.numbers[kept] == reading.header_row)
        if not len(found):
            raise reading.error(f"header_row={reading.header_row} is an empty row.")
        return int(found[0])
    top, numbers = [grid.row(k) for k in kept[:TOP]], grid.numbers[kept[:TOP]].tolist()
    best = header_position(top, numbers)
    cure = f"Add a row of names, or pass header_row={numbers[best]} to read_table"
    if all(looks_like_number(cell) for cell in top[best] if is_filled(cell)):
        raise reading.error(
            f"row {numbers[best]} holds numbers where the column names should be. {cure}."
        )
    if resembles_data(top[best], top[best + 1 :]):
        reading.warn(
            f"row {numbers[best]} was read as the column names, but looks like data. "
            f"{cure} to confirm it."
        )
    return best


def _without_second_header(
    grid: Grid, kept: np.ndarray, reading: Reading
) -> np.ndarray:
    """Leave out a row of units, and warn of other words above the numbers."""
    first, number = grid.row(kept[0]), grid.numbers[kept[0]]
    if any(map(looks_like_number, first)):
        return kept
    below = [grid.row(k) for k in kept[1:TOP]]
    if is_row_of_units(first, below):
        reading.warn(
            f"left out row {number}, which held units. To do so without this warning, "
            f"pass skip_rows={number} to read_table."
        )
        return kept[1:]
    if resembles_names(first, below):
        reading.warn(
            f"row {number} was read as data, but looks like a second header. Pass "
            f"skip_rows={number} to leave it out, or header_row={number} to use its "
            "names, to read_table."
        )
    return kept


def _is_footnote(row: Row) -> bool:
    """A sentence or a code fence that is alone in its row."""
    cells = [cell for cell in row if is_filled(cell)]
    return (
        len(cells) == 1
        and isinstance(cells[0], str)
        and re.search(r"[^\W\d]\S*\s+\S|^[`#*]", cells[0]) is not None
    )


def _names(
    grid: Grid, header: Row, kept: np.ndarray, reading: Reading
) -> dict[int, str]:
    """Each field that may hold data, and its name, which may be blank."""
    names, lengths = (
        dict(enumerate(map(clean_name, header))),
        select(grid.lengths, kept),
    )
    longer = kept[lengths > len(header)]
    if grid.sep is None:
        used = {
            j for k in longer for j, cell in enumerate(grid.row(k)) if is_filled(cell)
        }
        return {j: names.get(j, "") for j in sorted({*names, *used})}
    long = next((k for k in longer if filled(grid.row(k)[len(header) :])), None)
    if long is None:
        _check_rows(grid, names, kept, reading)
        return names
    # R's write.table leaves its row names without a heading.
    one_more = grid.sep != "," and (lengths == len(header) + 1).all()
    if one_more and grid.columns([0], kept, reading)[0].typed(".").is_unique:
        return dict(enumerate(["", *names.values()]))
    raise reading.error(
        f"row {grid.numbers[long]} has {grid.lengths[long]} fields, and the header has "
        f"{len(header)}. Put quotes around cells that hold {grid.sep!r}, or pass the "
        "right sep= or header_row= to read_table."
    )


def _check_rows(
    grid: Grid, names: dict[int, str], kept: np.ndarray, reading: Reading
) -> None:
    """Warn of cells that may have shifted, or have swallowed rows."""
    named = 1 + max(j for j, name in names.items() if name)
    short = kept[select(grid.lengths, kept) < named]
    if len(short):
        reading.warn(
            f"{count(len(short), 'row')} had fewer fields than the header, first row "
            f"{grid.numbers[short[0]]}. The last columns are read as missing there: "
            "check that no value has shifted."
        )
    for k in (
        np.intersect1d(grid.multiline, kept) if grid.multiline and named > 1 else []
    ):
        for cell in grid.row(int(k)):
            breaks = cell.count("\n")
            if breaks and cell.count(grid.sep) == breaks * (len(names) - 1) > 1:
                reading.warn(
                    f"a quoted cell in row {grid.numbers[int(k)]} runs over "
                    f"{breaks + 1} lines that look like rows. If they are, remove the "
                    'stray quotes (").'
                )
                return


def _typed(
    grid: Grid, names: dict[int, str], kept: np.ndarray, reading: Reading
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns that have a name or a value, and the numbers of their rows."""
    numbers = select(grid.numbers, kept)
    columns = grid.columns(list(names), kept, reading)
    shown = [name or f"column_{j + 1}" for j, name in names.items()]
    if reading.decimal:
        marks = [reading.decimal] * len(columns)
    else:
        evidence = [column.evidence() for column in columns]
        marks = choose_marks(shown, evidence, numbers, grid.sep, reading)
    typed = [column.typed(mark) for column, mark in zip(columns, marks, strict=True)]
    used = [
        k for k, name in enumerate(names.values()) if name or typed[k].notna().any()
    ]
    table = pd.DataFrame({k: typed[k] for k in used}, copy=False)
    table.columns = [shown[k] for k in used]
    return table, numbers


def _repeated_headers(
    table: pd.DataFrame, numbers: np.ndarray, reading: Reading
) -> np.ndarray:
    """The rows that repeat the column names, as where files were joined."""
    named = [
        (name, column)
        for name, column in table.items()
        if not re.fullmatch(r"column_\d+", name) and not looks_like_number(name)
    ]
    if len(named) < 2 or any(column.dtype.kind != "O" for _, column in named):
        return np.array([], dtype=int)
    (rows,) = np.nonzero(np.all([column.isin([n]) for n, column in named], axis=0))
    if 0 < len(rows) < len(table):
        reading.warn(
            f"left out {row_ranges(numbers[rows])}, which repeated the header."
        )
    return rows
