"""Cut a CSV, TSV or other delimited text into cells."""

import csv
import io
import re
from collections import Counter

from calme._core.data.find_table import Grid
from calme._core.data.read_options import Reading

#: A tie goes to the earlier one: commas also stand in numbers and in sentences.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)')
_PREAMBLE = re.compile(r"^(```|#\s).*", re.MULTILINE)


def split_cells(text: str, reading: Reading) -> Grid:
    """The rows of ``text``, numbered by the line on which each starts."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*(<[!?a-zA-Z][^\n]*>|\[?\s*\{\s*\")", text):
        raise reading.error("it is HTML, XML or JSON, not a table. Export it as CSV.")
    hint = _EXCEL_HINT.match(text)
    if hint:
        text = text[hint.end() :]
    sep = reading.sep or (hint[1] if hint else _separator(text))
    if sep == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    elif '" ' in text:
        text = re.sub(
            rf'(?m)(?<=[^\s{re.escape(sep)}])" +(?={re.escape(sep)}|$)', '"', text
        )
    reader = csv.reader(
        io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=True
    )
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append(tuple(row))  # the garbage collector passes over tuples
            lines.append(reader.line_num + 1)
    except csv.Error:
        raise reading.error(
            f'row {lines[-1]} has a quote (") that does not enclose a whole cell. '
            "Close or remove it."
        ) from None
    return Grid(rows, lines[:-1], sep)


def _separator(text: str) -> str:
    """The one that splits the most lines, and the most of them alike."""
    start = re.sub(r'"[^"]*"', "x", _PREAMBLE.sub("", text[:500_000]))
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
