"""Render a document as Markdown, HTML or LaTeX. Users' names always stay text."""

import html
import re
import unicodedata
from dataclasses import replace

from tabulate import tabulate

from calme._core.report.table import Document, Table

_STYLE = """\
<style>
.calme table {border-collapse: collapse; border-bottom: 1px solid}
.calme thead {border-top: 1px solid; border-bottom: 1px solid}
.calme th, .calme td {padding: 0.15em 0.6em; text-align: left}
.calme td {font-variant-numeric: tabular-nums}
</style>"""

#: LaTeX names these as Unicode does; it has no commands for the other Greek letters.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_LATEX = str.maketrans({
    "\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "`": r"\textasciigrave{}", '"': r'\texttt{"}',
    "[": "{[}", "]": "{]}", "*": "{*}",
    "µ": r"$\mu$", "≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "\u2212": "$-$",
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: f"$\\{name.title() if c.isupper() else name}$" for c, name in _GREEK.items()},
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
})  # fmt: skip
#: Characters of a table that fit the line of an article in each size of type.
_LATEX_SIZES = {66: r"\normalsize", 74: r"\small", 82: r"\footnotesize"}


def markdown(document: Document) -> str:
    document = document.escaped(_escape_markdown)
    facts = [f"- **{name}:** {text}" for name, text in document.facts]
    blocks = [f"### {document.title}" if document.title else "", "\n".join(facts)]
    for table in document.tables:
        blocks += [f"**{table.title}**" if table.title else "", _grid(table, "pipe")]
    if document.notes:
        blocks += ["**Notes**", "\n".join(f"- {note}" for note in document.notes)]
    return "\n\n".join(filter(None, blocks))


def _escape_markdown(text: str) -> str:
    """Pandoc's and GitHub's additions count too: maths, citations, superscripts."""
    return re.sub(r"([\\`*_\[\]<>|&~$#^@])", r"\\\1", text)


def hypertext(document: Document) -> str:
    document = document.escaped(html.escape)
    blocks = [f"<h3>{document.title}</h3>" if document.title else ""]
    facts = [f"<b>{name}:</b> {text}" for name, text in document.facts]
    blocks.append(f"<p>{'<br>'.join(facts)}</p>" if facts else "")
    for table in document.tables:
        blocks.append(f"<h4>{table.title}</h4>" if table.title else "")
        blocks.append(_grid(table, "unsafehtml"))
    if document.notes:
        items = "".join(f"<li>{note}</li>" for note in document.notes)
        blocks.append(f"<h4>Notes</h4>\n<ul>{items}</ul>")
    # These classes keep a notebook from reading $ in a name as maths.
    opening = '<div class="calme tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, _STYLE, *filter(None, blocks), "</div>"])


def latex(document: Document) -> str:
    def heading(text: str) -> str:
        return rf"\medskip\noindent\textbf{{{text}}}\par\nopagebreak" if text else ""

    escaped = document.escaped(_escape_latex)
    blocks = [heading(escaped.title)]
    blocks += [rf"\noindent {name}: {text}" for name, text in escaped.facts]
    for plain, table in zip(document.tables, escaped.tables, strict=True):
        blocks += [heading(table.title), _tabular(table, _latex_size(plain))]
    blocks.append(heading("Notes") if escaped.notes else "")
    blocks += [rf"\noindent {note}" for note in escaped.notes]
    return "{\\raggedright\n" + "\n\n".join(filter(None, blocks)) + "\\par}"


def _escape_latex(text: str) -> str:
    escaped = unicodedata.normalize("NFC", text).translate(_LATEX)
    escaped = re.sub(r"(?<![^\s(=])'(?=\S)", "`", escaped)
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # no ligatures


def _tabular(table: Table, size: str) -> str:
    def with_minus(cell: str) -> str:
        return re.sub(r"(?<![\w.])-(?=\d)", "$-$", cell)

    rows = [
        [*row[: table.labels], *map(with_minus, row[table.labels :])]
        for row in table.rows
    ]
    grid = _grid(replace(table, rows=rows), "latex_raw")
    return rf"\smallskip\noindent{{{size}\setlength{{\tabcolsep}}{{4pt}}%" f"\n{grid}}}"


def _latex_size(table: Table) -> str:
    columns = zip(table.header, *table.rows, strict=True)
    width = sum(max(map(len, column)) + 1.5 for column in columns)
    return next(
        (s for most, s in _LATEX_SIZES.items() if width <= most), r"\scriptsize"
    )


def _grid(table: Table, style: str) -> str:
    numbers = len(table.header) - table.labels
    grid = tabulate(
        table.rows or [[""] * len(table.header)],
        headers=table.header,
        tablefmt=style,
        disable_numparse=True,
        colalign=["left"] * table.labels + ["right"] * numbers,
    )
    return str(grid)
