"""Render a document as Markdown, HTML or LaTeX. Users' names always stay text."""

import html
import re
from collections.abc import Callable

from tabulate import tabulate

from calme._report.table import Document, Table

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "]": "{]}", "*": "{*}", **{c: "\\" + c for c in "&%$#_{}"},
}  # fmt: skip


def markdown(document: Document) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", _one_line(text))

    facts = [f"- **{name}:** {escape(text)}" for name, text in document.facts]
    blocks = [
        f"### {escape(document.title)}" if document.title else "",
        "\n".join(facts),
    ]
    for table in document.tables:
        blocks.append(f"**{escape(table.title)}**" if table.title else "")
        blocks.append(_grid(table, "pipe", escape))
    if document.notes:
        blocks += ["**Notes**", "\n".join(f"- {escape(n)}" for n in document.notes)]
    return "\n\n".join(filter(None, blocks))


def hypertext(document: Document) -> str:
    escape = html.escape
    blocks = [f"<h3>{escape(document.title)}</h3>" if document.title else ""]
    facts = [f"<b>{name}:</b> {escape(text)}" for name, text in document.facts]
    blocks.append(f"<p>{'<br>'.join(facts)}</p>" if facts else "")
    for table in document.tables:
        blocks.append(f"<h4>{escape(table.title)}</h4>" if table.title else "")
        blocks.append(_grid(table, "unsafehtml", escape))
    if document.notes:
        items = "".join(f"<li>{escape(note)}</li>" for note in document.notes)
        blocks.append(f"<h4>Notes</h4>\n<ul>{items}</ul>")
    return "\n".join(['<div class="calme">', *filter(None, blocks), "</div>"])


def latex(document: Document) -> str:
    def escape(text: str) -> str:
        return "".join(
            _LATEX.get(character, character) for character in _one_line(text)
        )

    def heading(text: str) -> str:
        return rf"\noindent\textbf{{{escape(text)}}}" if text else ""

    blocks = [heading(document.title)]
    blocks += [rf"\noindent {name}: {escape(text)}" for name, text in document.facts]
    for table in document.tables:
        blocks += [
            heading(table.title),
            r"\noindent" + _grid(table, "latex_raw", escape),
        ]
    blocks += [rf"\noindent {escape(note)}" for note in document.notes]
    return "\n\n".join(filter(None, blocks))


def _grid(table: Table, style: str, escape: Callable[[str], str]) -> str:
    numbers = len(table.header) - table.labels
    grid = tabulate(
        [[escape(cell) for cell in row] for row in table.rows],
        headers=[escape(name) for name in table.header],
        tablefmt=style,
        disable_numparse=True,
        colalign=["left"] * table.labels + ["right"] * numbers,
    )
    return str(grid)


def _one_line(text: str) -> str:
    return " ".join(text.split())
