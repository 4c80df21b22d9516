"""The object that ``summary()`` and ``compare()`` return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from calme._core.report import markup, text
from calme._core.report.table import Document, Table


@dataclass(frozen=True, repr=False)
class Summary:
    """Tables for people. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> import calme
    >>> summary = calme.fit("glu ~ bp", calme.datasets.load("diabetes")).summary()
    >>> print(summary.as_markdown())
    ### Linear regression
    ...
    """

    _document: Document

    def as_text(self) -> str:
        """Plain text, within 88 columns."""
        return text.render(self._document)

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        return markup.markdown(self._document)

    def as_html(self) -> str:
        """An HTML fragment."""
        return markup.hypertext(self._document)

    def as_latex(self) -> str:
        """A LaTeX fragment that needs no packages."""
        return markup.latex(self._document)

    def _with_tables(self, tables: Sequence[Table]) -> "Summary":
        document = self._document
        return Summary(replace(document, tables=[*document.tables, *tables]))

    def __repr__(self) -> str:
        return text.render(self._document.escaped(text.printable))

    def _repr_html_(self) -> str:
        return self.as_html()
