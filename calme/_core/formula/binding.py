"""Decide what each name in an expression means: a column, a function or a constant."""

import ast
import keyword
import re
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from calme._core.errors import FormulaError
from calme._core.formula import borrowing
from calme._core.formula.expressions import BUILTINS, Borrowed, Column, Expression
from calme._core.formula.functions import (
    CONSTANTS,
    CONTRASTS,
    FACTOR_MAKERS,
    FUNCTIONS,
    LIST_TAKERS,
    MARKERS,
)
from calme._core.formula.operators import vectorise
from calme._core.formula.r_syntax import RANGE, in_python_order
from calme._core.formula.tokens import Token
from calme._core.messages import suggestion

if TYPE_CHECKING:
    from calme._core.formula.scope import Scope

_R_SPELLINGS = {
    "^": "**", "%%": "%", "%/%": "//", "%in%": "in", "TRUE": "True", "FALSE": "False",
    "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "NULL": "None",
}  # fmt: skip
#: Options for which T and F are TRUE and FALSE, whatever the caller means by them.
_FLAGS = frozenset(
    {
        "raw",
        "right",
        "center",
        "scale",
        "intercept",
        "include.lowest",
        "na.rm",
        "labels",
    }
)
_NEVER_HIDDEN = frozenset({"C", "factor", "as.factor", "relevel", "I"})
_ALIAS = re.compile(r"_calme\d+_")


def bind_expression(scope: "Scope", text: str, tokens: list[Token]) -> Expression:
    """The caller's names win over columns in another case, unless no column is left."""
    tokens = in_python_order(tokens)
    for borrows in (True, False):
        binding = _Binding(scope, text, tokens, borrows=borrows)
        expression = binding.expression()
        if expression.columns:
            for note in binding.notes:
                scope.notes.add(note)
            return expression
    raise FormulaError(f"'{text}' uses no column of the data. Remove it.")


class _Binding:
    """Rewrites one expression as Python, with an alias in place of every name."""

    def __init__(
        self, scope: "Scope", text: str, tokens: list[Token], *, borrows: bool
    ) -> None:
        self.scope, self.text, self.tokens, self.borrows = scope, text, tokens, borrows
        self.shown: dict[str, str] = {}
        self.options: dict[str, str] = {}
        self.columns: dict[str, Column] = {}
        self.functions: dict[str, str] = {}
        self.borrowed = Borrowed()
        self.notes: list[str] = []

    def expression(self) -> Expression:
        source = " ".join(self._rewrite(k) for k in range(len(self.tokens)))
        try:
            tree = ast.parse(source, mode="eval").body
            label = _ALIAS.sub(lambda m: self.shown.get(m[0], m[0]), ast.unparse(tree))
            source = _ALIAS.sub(lambda m: self.options.get(m[0], m[0]), vectorise(tree))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(
                f"'{self.text}' is not a valid expression. Check its operators and "
                "commas (equality is ==), or compute it as a column first."
            ) from None
        return Expression(label, source, self.columns, self.functions, self.borrowed)

    def _near(self, position: int) -> str:
        return self.tokens[position].text if 0 <= position < len(self.tokens) else ""

    def _call_around(self, k: int) -> str:
        """The function that has the token at ``k`` in its brackets, if any."""
        outer = [j for j in range(k) if self.tokens[j].depth < self.tokens[k].depth]
        return self._near(outer[-1] - 1) if outer else ""

    def _rewrite(self, k: int) -> str:
        word, kind = self.tokens[k].text, self.tokens[k].kind
        if kind == "quoted":
            return self._column(self.scope.column(word[1:-1]), k)
        is_attribute = word.startswith(".") and self._near(k - 1) in (")", "]")
        if kind != "name" or is_attribute:
            return _R_SPELLINGS.get(word, word)
        if self._near(k + 1) == "=":
            return self._option(word)
        if self._near(k + 1) == "(" and not keyword.iskeyword(word):
            return self._function(word, k)
        if word in self.scope.columns:
            return self._column(self.scope.column(word), k)
        if keyword.iskeyword(word) or word in _R_SPELLINGS:
            return _R_SPELLINGS.get(word, word)
        return word[:-1] if re.fullmatch("[0-9]+L", word) else self._value(word, k)

    def _option(self, word: str) -> str:
        """R's ``na.rm=`` reaches its function as ``na_rm=``, and ``from=`` as ``start=``."""
        alias = self._alias(word)
        self.options[alias] = "start" if word == "from" else word.replace(".", "_")
        return alias

    def _function(self, word: str, k: int) -> str:
        root, dot, attributes = word.partition(".")
        if word in MARKERS:
            raise FormulaError(
                f"'{self.text}': {word}() must be a term of its own, outside other "
                "calls, in a model that takes it."
            )
        if word == RANGE:
            return self._builtin("seq")
        own = self.scope.caller.get(root)
        if twin := borrowing.builtin_twin(own, attributes):
            borrowing.take(self.scope.caller, root)
            return self._builtin(twin, shown=word)
        if self._is_callers(word):
            return self._borrow(root) + dot + attributes
        if word in BUILTINS:
            return self._builtin(word)
        if dot and root in self.scope.columns:
            return self._column(self.scope.column(root), k) + dot + attributes
        if dot and root in BUILTINS:
            return self._builtin(root) + dot + attributes
        if dot and own is not None:
            return self._borrow(root) + dot + attributes
        raise FormulaError(
            f"'{self.text}' calls '{word}', which is not a known function."
            f"{suggestion(word, FUNCTIONS)} Define it before the fit, or put an "
            "operator between the name and the bracket."
        )

    def _is_callers(self, function: str) -> bool:
        """Whether a call is to the caller's own function, which hides calme's."""
        own = self.scope.caller.get(function.partition(".")[0])
        return borrowing.takes_columns(own) and function not in _NEVER_HIDDEN

    def _value(self, word: str, k: int) -> str:
        """A name that is no column as spelled: a constant, or a column after all."""
        root, dot, attributes = word.partition(".")
        call = self._call_around(k)
        is_contrast = call == "C" and self._near(k - 1) != "(" and root in CONTRASTS
        if is_contrast or (dot and root == "np"):
            name = "Poly" if word == "poly" else root
            return self._builtin(name, shown=root) + dot + attributes
        is_truth, is_option = word in ("T", "F"), self._near(k - 1) == "="
        if is_truth and is_option and self._near(k - 2) in _FLAGS:
            return str(word == "T")
        value = borrowing.look_up(self.scope.caller, word)
        if self.borrows and self._may_borrow(value, k):
            if isinstance(value, Number | str | np.bool_):
                self.notes.append(
                    f"'{word}' is not a column; its value {value!r} came from the "
                    "calling code."
                )
            return self._borrow(word)
        is_alone = self._near(k - 1) == "(" and self._near(k + 1) in (",", ")")
        if root in CONSTANTS and not (is_alone and self.scope.find(word)):
            return self._builtin(root) + dot + attributes
        if is_truth and (is_option or not self.scope.find(word)):
            return str(word == "T")
        if word in FUNCTIONS and call not in FUNCTIONS and not self.scope.find(word):
            return self._builtin(word)
        return self._column(self.scope.column(word), k)

    def _may_borrow(self, value: Any, k: int) -> bool:
        """Not where a column belongs: outside vectors could not follow dropped rows."""
        if value is None or isinstance(value, Number | str | np.bool_):
            return value is not None
        before, call = self._near(k - 1), self._call_around(k)
        if before in ("=", "%in%", "in") or (before == "," and call in LIST_TAKERS):
            return True
        if self._near(k + 1) == "[":
            return isinstance(value, list | tuple | dict)
        # Such as a dict for a method, or for the caller's function.
        is_for_other_code = call not in FUNCTIONS and (before == "," or "." in call)
        return is_for_other_code and not borrowing.is_vector(value)

    def _alias(self, shown: str) -> str:
        alias = f"_calme{len(self.shown)}_"
        self.shown[alias] = shown
        return alias

    def _column(self, name: str, k: int) -> str:
        plain = re.fullmatch(r"[^\W\d][\w.]*", name)
        alias = self._alias(name if plain else f"`{name}`")
        is_factor = self._is_made_a_factor(k) or self._meets_label(k)
        self.columns[alias] = Column(name, is_factor)
        return alias

    def _is_made_a_factor(self, k: int) -> bool:
        call, before = self._call_around(k), self._near(k - 1)
        if self._is_callers(call) or self._near(k + 1) not in (",", ")"):
            return False
        if call == "interaction":
            return before in ("(", ",")
        return call in FACTOR_MAKERS and before == "("

    def _meets_label(self, k: int) -> bool:
        """Whether the name at ``k`` is compared with text, or an id too long for a float."""
        label = r"""(["']|[0-9]{16,}(?![0-9.]))"""
        after = " ".join(map(self._near, range(k + 1, k + 5)))
        return bool(
            re.match(rf"([=!]=|%in%|in) (c \( |[(\[] )?{label}", after)
            or (
                self._near(k - 1) in ("==", "!=") and re.match(label, self._near(k - 2))
            )
        )

    def _builtin(self, name: str, shown: str | None = None) -> str:
        alias = self._alias(shown or name)
        self.functions[alias] = name
        return alias

    def _borrow(self, word: str) -> str:
        alias = self._alias(word)
        self.borrowed[alias] = borrowing.take(self.scope.caller, word)
        return alias
