"""The object that ``summary()`` and ``compare()`` return."""

from dataclasses import dataclass

from calme._core.report import markup, text
from calme._core.report.table import Document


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

    def __repr__(self) -> str:
        return text.render(self._document.escaped(text.printable))

    def _repr_html_(self) -> str:
        return self.as_html()
