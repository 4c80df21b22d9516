"""Find the dialect of a CSV, TSV or other delimited text, and cut it into rows."""

import csv
import io
import re
from collections import Counter
from typing import BinaryIO

from calme._core.data.decoding import decode
from calme._core.data.grid import Grid, ListedGrid, Row
from calme._core.data.layout import survey
from calme._core.data.parsed_grid import ParsedGrid
from calme._core.data.read_options import Reading

#: A tie goes to the earlier one: commas also stand in numbers and in sentences.
_SEPARATORS = "\t;|,"
_SAMPLE_SIZE, _SAMPLE_LINES = 500_000, 200
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)')
_PREAMBLE = re.compile(r"^(```|#\s).*", re.MULTILINE)
_MARKUP = re.compile(r"\s*(<[!?a-zA-Z][^\n]*>|\[?\s*\{\s*\")")
_QUOTED = r'"[^"]*(?:""[^"]*)*"'


def text_grid(file: BinaryIO, reading: Reading) -> Grid:
    """The file as it stands if it is regular; else decoded; else cut row by row."""
    start = _unix_lines(file.read(_SAMPLE_SIZE).decode("utf-8-sig", "replace"))
    if not (reading.encoding or _MARKUP.match(start) or _EXCEL_HINT.match(start)):
        grid = _parsed(file, reading.sep or _separator(start))
        if grid is not None:
            return grid
    file.seek(0)
    text = _unix_lines(decode(file.read(), reading))
    if _MARKUP.match(text):
        raise reading.error("it is HTML, XML or JSON, not a table. Export it as CSV.")
    hint = _EXCEL_HINT.match(text)
    if hint:
        text = text[hint.end() :]
    sep = reading.sep or (hint[1] if hint else _separator(text[:_SAMPLE_SIZE]))
    return _parsed(io.BytesIO(text.encode("utf-8", "replace")), sep) or _listed(
        text, sep, reading
    )


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parsed(file: BinaryIO, sep: str) -> Grid | None:
    layout = survey(file, sep) if sep in "\t ,;|:~^!@#$%&*/=" else None
    return None if layout is None else ParsedGrid(file, layout, sep)


def _listed(text: str, sep: str, reading: Reading) -> Grid:
    """For padding around quotes, quotes within cells, and columns aligned by spaces."""
    try:
        return _cut(_without_padding(text, sep), sep)
    except csv.Error as error:
        cause = str(error)
    try:  # R's write.table escapes a quote with a backslash
        return _cut(_without_padding(text.replace('\\"', '""'), sep), sep)
    except csv.Error:
        raise reading.error(cause) from None


def _without_padding(text: str, sep: str) -> str:
    """Each pattern matches quoted cells whole, so that their contents stay as they are."""
    if sep == " ":
        text = re.sub(rf"((?<!\S){_QUOTED})|\t", lambda m: m[1] or " ", text)
        return re.sub(rf"(?m)((?<!\S){_QUOTED})| +$", r"\1", text)
    return re.sub(rf"(?<![^{re.escape(sep)}\n]) *({_QUOTED}) *", r"\1", text)


def _cut(text: str, sep: str) -> Grid:
    reader = csv.reader(
        io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=True
    )
    rows: dict[int, Row] = {}
    line, multiline = 1, set()
    try:
        for row in reader:
            rows[line] = tuple(row)  # the garbage collector passes over tuples
            if reader.line_num > line:
                multiline.add(line)
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(
            f'row {line} has a quote (") that does not enclose a whole cell. '
            "Close or remove it."
        ) from None
    return ListedGrid(rows, sep, frozenset(multiline))


def _separator(start: str) -> str:
    """The one that splits the most lines, and the most of them alike."""
    start = "\n".join(
        start.lstrip("\n").split("\n", 5 * _SAMPLE_LINES)[: 5 * _SAMPLE_LINES]
    )
    start = re.sub(r'"[^"]*"', "x", _PREAMBLE.sub("", start))
    lines = [line for line in start.split("\n") if line.strip()][:_SAMPLE_LINES]

    def score(counts: list[int]) -> int:
        tally = Counter(filter(None, counts))
        return tally.total() + max(tally.values(), default=0)

    scores = {sep: score([line.count(sep) for line in lines]) for sep in _SEPARATORS}
    best = max(scores, key=lambda sep: scores[sep])
    by_spaces = score([len(line.split()) - 1 for line in lines])
    # Commas that never follow or precede a letter or a space are decimal marks.
    in_numbers = best == "," and not re.search(r"\D,|,\D", "\n".join(lines))
    if by_spaces > scores[best] and (scores[best] <= len(lines) or in_numbers):
        return " "
    return best if scores[best] else ","
