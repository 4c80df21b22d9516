"""Decide what each name in a formula means: a column, a function or a constant."""

import ast
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from numbers import Number
from typing import Any

from calme._core.caller import caller_names
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Borrowed, Column, Expression, vectorise
from calme._core.formula.functions import FACTOR_MAKERS, FUNCTIONS, MARKERS
from calme._core.formula.tokens import Token, normalise, operand_end, tokenize
from calme._core.messages import Notes, listing, suggestion

_R_SPELLINGS = {
    "^": "**", "%%": "%", "%in%": "in", "TRUE": "True", "FALSE": "False",
    "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not",
}  # fmt: skip
_ALIAS = re.compile(r"_calme\d+_")


class Scope:
    """The names that a formula may use: a table's columns, and the caller's own."""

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
        if len(tokens) == 1:
            return column_expression(self.column(tokens[0].text.strip("`")))
        return _Binding(self, text, tokens).expression()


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


class _Binding:
    """Rewrites one expression as Python, with an alias in place of every name."""

    def __init__(self, scope: Scope, text: str, tokens: list[Token]) -> None:
        self.scope, self.text, self.tokens = scope, text, tokens
        self.shown: dict[str, str] = {}
        self.columns: dict[str, Column] = {}
        self.functions: dict[str, str] = {}
        self.borrowed = Borrowed()

    def expression(self) -> Expression:
        source = " ".join(self._rewrite(k) for k in range(len(self.tokens)))
        try:
            tree = ast.parse(source, mode="eval").body
            label = _ALIAS.sub(lambda m: self.shown.get(m[0], m[0]), ast.unparse(tree))
            source = vectorise(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(
                f"'{self.text}' is not a valid expression. Check its operators and "
                "commas, or compute it as a column first."
            ) from None
        if not self.columns:
            raise FormulaError(f"'{self.text}' uses no column of the data. Remove it.")
        return Expression(label, source, self.columns, self.functions, self.borrowed)

    def _near(self, position: int) -> str:
        return self.tokens[position].text if 0 <= position < len(self.tokens) else ""

    def _rewrite(self, k: int) -> str:
        word, kind = self.tokens[k].text, self.tokens[k].kind
        if kind == "quoted":
            return self._column(self.scope.column(word[1:-1]), k)
        is_attribute = word.startswith(".") and self._near(k - 1) in (")", "]")
        if kind != "name" or is_attribute or self._near(k + 1) == "=":
            return _R_SPELLINGS.get(word, word)
        if self._near(k + 1) == "(" and not keyword.iskeyword(word):
            return self._function(word, k)
        if word in self.scope.columns:
            return self._column(self.scope.column(word), k)
        if keyword.iskeyword(word) or word in _R_SPELLINGS:
            return _R_SPELLINGS.get(word, word)
        if word in ("T", "F") and self._near(k - 1) == "=":
            return str(word == "T")
        return word[:-1] if re.fullmatch("[0-9]+L", word) else self._value(word, k)

    def _function(self, word: str, k: int) -> str:
        root, dot, attributes = word.partition(".")
        if word in MARKERS:
            raise FormulaError(
                f"'{self.text}': {word}() belongs to calme.gplmm, where it must be a "
                "term of its own, outside interactions and other calls."
            )
        own = self.scope.caller.get(root)
        # The functions of `math` take one number, not a column.
        usable = callable(own) and getattr(own, "__module__", "") != "math"
        if usable and word not in FACTOR_MAKERS | {"I"}:
            return self._borrow(root) + dot + attributes
        if word in FUNCTIONS:
            return self._builtin(word)
        if dot and root in self.scope.columns:
            return self._column(self.scope.column(root), k) + dot + attributes
        if dot and root in FUNCTIONS:
            return self._builtin(root) + dot + attributes
        if dot and own is not None:
            return self._borrow(root) + dot + attributes
        raise FormulaError(
            f"'{self.text}' calls '{word}', which is not a known function."
            f"{suggestion(word, FUNCTIONS)} Define it before the fit, or put an "
            "operator between the name and the bracket."
        )

    def _value(self, word: str, k: int) -> str:
        """A name that is no column as spelled: a constant, or a column after all."""
        root, dot, attributes = word.partition(".")
        first_argument = self._near(k - 1) == "(" and self._near(k + 1) in (",", ")")
        if root in FUNCTIONS and not first_argument:
            return self._builtin(root) + dot + attributes
        if self.scope.find(word) is None and not first_argument:
            value = self.scope.caller.get(word)
            # A vector from outside the table could not follow its dropped rows.
            if isinstance(value, Number | str):
                self.scope.notes.add(
                    f"'{word}' is not a column; its value {value!r} came from the "
                    "calling code."
                )
                return self._borrow(word)
            if value is not None and self._near(k - 1) in ("=", "%in%", "in"):
                return self._borrow(word)
        return self._column(self.scope.column(word), k)

    def _alias(self, shown: str) -> str:
        alias = f"_calme{len(self.shown)}_"
        self.shown[alias] = shown
        return alias

    def _column(self, name: str, k: int) -> str:
        plain = re.fullmatch(r"[^\W\d][\w.]*", name)
        alias = self._alias(name if plain else f"`{name}`")
        is_factor = (
            self._near(k - 2) in FACTOR_MAKERS
            and self._near(k - 1) == "("
            and self._near(k + 1) in (",", ")")
        )
        self.columns[alias] = Column(name, is_factor or self._meets_text(k))
        return alias

    def _meets_text(self, k: int) -> bool:
        """Whether the name at ``k`` is compared with text, as in ``site == "01"``."""
        after = " ".join(map(self._near, range(k + 1, k + 5)))
        before = f"{self._near(k - 2)[:1]} {self._near(k - 1)}"
        return bool(
            re.match(r"""([=!]=|%in%|in) (c \( |[(\[] )?["']""", after)
            or re.fullmatch(r"""["'] [=!]=""", before)
        )

    def _builtin(self, name: str) -> str:
        alias = self._alias(name)
        self.functions[alias] = name
        return alias

    def _borrow(self, name: str) -> str:
        alias = self._alias(name)
        value: Any = self.scope.caller[name]
        self.borrowed[alias] = value
        return alias
