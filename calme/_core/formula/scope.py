"""The names that a formula may use: a table's columns, and the caller's own."""

import unicodedata
from collections import Counter
from collections.abc import Iterable

from calme._core.caller import caller_names
from calme._core.errors import DataError, FormulaError
from calme._core.formula.binding import bind_expression
from calme._core.formula.expressions import Borrowed, Column, Expression
from calme._core.formula.tokens import Token, normalise, operand_end, tokenize
from calme._core.messages import Notes, listing, suggestion


class Scope:
    """Finds columns by name, and collects the notes of a fit."""

    def __init__(self, columns: Iterable[str], notes: Notes) -> None:
        self._copies = Counter(columns)
        self.columns = list(self._copies)
        self.notes = notes
        self.caller = caller_names()

    def column(self, name: str) -> str:
        """The column that ``name`` means, or an error that suggests the nearest."""
        found = self.find(name)
        if found is None:
            hint = suggestion(name, self.columns) or (
                f" The columns are {listing(self.columns, most=20)}."
            )
            raise FormulaError(f"The data have no column '{name}'.{hint}")
        return found

    def find(self, name: str) -> str | None:
        """The column called ``name``, or the only one that differs in case alone."""
        if name not in self._copies:
            near = [column for column in self.columns if _fold(column) == _fold(name)]
            if len(near) > 1:
                raise FormulaError(
                    f"The data have no column '{name}', but have {listing(near)}. "
                    "Spell the name exactly as the one that you mean."
                )
            if not near:
                return None
            self.notes.add(f"'{name}' was read as the column '{near[0]}'.")
            name = near[0]
        if self._copies[name] > 1:
            raise DataError(
                f"The data have {self._copies[name]} columns named '{name}'. "
                "Rename or drop all but one."
            )
        return name

    def variable(self, text: str, role: str) -> Expression:
        """Bind a column name or one call, such as the response or ``time=``."""
        text = normalise(text, f"The {role}")
        if text in self._copies and role.endswith("="):
            return column_expression(self.column(text))
        tokens = tokenize(text)
        if not tokens or operand_end(tokens, 0) != len(tokens) - 1:
            raise FormulaError(
                f"The {role} must be one column or one expression, not '{text}'. Put "
                "arithmetic inside I(), and a name with spaces between back-ticks."
            )
        return self.bind(text)

    def bind(self, text: str) -> Expression:
        """Bind any expression."""
        tokens = tokenize(text)
        if text.startswith("{") and text.endswith("}"):
            tokens = tokens[1:-1]
        tokens = _unwrap_quotes(tokens)
        if not tokens:
            raise FormulaError(
                "The formula has an empty place where a variable belongs."
            )
        if len(tokens) == 1:
            return column_expression(self.column(tokens[0].text.strip("`")))
        return bind_expression(self, text, tokens)


def column_expression(name: str) -> Expression:
    """A column as it stands. Its label must not be taken for the intercept's."""
    label = f"`{name}`" if name in ("Intercept", "1") else name
    return Expression(label, "column", {"column": Column(name)}, {}, Borrowed())


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _unwrap_quotes(tokens: list[Token]) -> list[Token]:
    """Read patsy's ``Q("a b")`` as a back-ticked name."""
    kept: list[Token] = []
    for token in tokens:
        kept.append(token)
        if [t.text if t.kind != "string" else '"' for t in kept[-4:]] == list('Q(")'):
            name = f"`{kept[-2].text[1:-1]}`"
            kept[-4:] = [Token("quoted", name, token.depth, token.start)]
    return kept
