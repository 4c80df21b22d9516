"""The one table model. Cells are finished text; renderers only lay them out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

#: What a terminal would obey, what reverses the direction of text, and lone surrogates.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Table:
    """A titled table: ``labels`` columns of text, and then columns of numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Document:
    """A title, named facts, tables and notes, in that order."""

    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Table]
    notes: Sequence[str]

    def escaped(self, escape: Callable[[str], str]) -> "Document":
        """All text on one line, free of control characters, and then escaped."""

        def safe(text: str) -> str:
            return escape(_CONTROL.sub(_spell_out, " ".join(str(text).split())))

        def each(texts: Sequence[str]) -> list[str]:
            return [safe(text) for text in texts]

        tables = [
            Table(safe(t.title), each(t.header), list(map(each, t.rows)), t.labels)
            for t in self.tables
        ]
        facts = [(safe(name), safe(text)) for name, text in self.facts]
        return Document(safe(self.title), facts, tables, each(self.notes))


def _spell_out(match: re.Match[str]) -> str:
    return ascii(match[0])[1:-1]
