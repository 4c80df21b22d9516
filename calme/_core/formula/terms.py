"""Expand the right side of a formula into terms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from calme._core.errors import FormulaError
from calme._core.formula.algebra import Algebra, Word
from calme._core.formula.expressions import Expression
from calme._core.formula.scope import Scope, column_expression
from calme._core.formula.tokens import POWERS, Token, operand_end, tokenize
from calme._core.messages import Notes

_OPERATORS = frozenset({"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")"})


@dataclass(frozen=True)
class Terms:
    """A sum of terms, each a product of variables, by degree."""

    intercept: bool
    products: tuple[tuple[Expression, ...], ...]

    @property
    def with_intercept(self) -> tuple[tuple[Expression, ...], ...]:
        """The products, after an empty one if there is an intercept."""
        return ((), *self.products) if self.intercept else self.products

    @property
    def variables(self) -> list[Expression]:
        """Each variable once, in order of first use."""
        return list(dict.fromkeys(v for product in self.products for v in product))


def expand_terms(
    text: str,
    scope: Scope,
    *,
    reserved: Iterable[Expression] = (),
    bind: Callable[[str], Expression] | None = None,
) -> Terms:
    """Expand ``text``. A dot stands for all columns that ``reserved`` does not use.

    ``bind`` replaces ``scope.bind``, for models that give some calls a meaning.
    """
    bind = bind or scope.bind
    taken = {name for expression in reserved for name in expression.names}
    words: list[Word] = []
    tokens, k = tokenize(text), 0
    while k < len(tokens):
        token, last = tokens[k], k
        if token.text == ".":
            others = [scope.column(name) for name in scope.columns if name not in taken]
            words.append(list(map(column_expression, others)))
        elif token.kind in ("name", "quoted") or token.text == "{":
            last = operand_end(tokens, k)
            operand = text[token.start : tokens[last].end]
            _refuse_bare_power(operand, tokens[last + 1 : last + 3])
            words.append([bind(operand)])
        else:
            _check_symbol(tokens, k, text)
            words.append(token.text)
        k = last + 1
    algebra = Algebra(_first_of_each(words, text), text)
    products = algebra.expand()
    _warn_of_doubts(algebra, text, scope.notes)
    return Terms(algebra.intercept, products)


def _warn_of_doubts(algebra: Algebra, text: str, notes: Notes) -> None:
    if algebra.not_removed and all(token.text != "." for token in tokenize(text)):
        name = algebra.not_removed[0].label
        notes.warn(
            f"In '{text}', the minus sign leaves out '{name}', which was not a term "
            f"before it. For a difference, write I(x - {name})."
        )
    if algebra.crosses_one:
        notes.warn(
            f"In '{text}', the 1 in brackets only keeps the intercept: as in R, "
            "(1 + a):b is a:b. For b + a:b, write b / a."
        )


def _first_of_each(words: list[Word], text: str) -> list[Word]:
    """One object for each variable, so that a label stands for one thing."""
    seen: dict[Expression, Expression] = {}

    def first(variable: Expression) -> Expression:
        if seen.setdefault(variable, variable).names != variable.names:
            raise FormulaError(
                f"'{variable.label}' is both a column and an expression in '{text}'. "
                "Rename the column."
            )
        return seen[variable]

    return [word if isinstance(word, str) else list(map(first, word)) for word in words]


def _refuse_bare_power(operand: str, following: list[Token]) -> None:
    if following and following[0].text in POWERS:
        power = operand + "".join(token.text for token in following)
        raise FormulaError(
            f"In a formula, '{power}' crosses {operand} with itself, which is just "
            f"{operand}. For a power, write I({power})."
        )


def _check_symbol(tokens: list[Token], k: int, text: str) -> None:
    word = tokens[k].text
    before = tokens[k - 1].text if k else "+"
    after = tokens[k + 1].text if k + 1 < len(tokens) else "+"
    if {word, after} & {"|", "||"}:
        raise FormulaError(
            f"'{text}' has a bar inside a term. A random part is a term of its own, "
            "as in 'y ~ x + (x | id)'."
        )
    is_intercept = word in ("0", "1") and before in "+-(" and after in "+-)"
    is_exponent = before in POWERS and word.isdecimal() and len(word) < 4
    if not (word in _OPERATORS or is_intercept or is_exponent):
        raise FormulaError(
            f"'{word}' has no meaning between the terms of '{text}'. Put arithmetic "
            "and comparisons inside I(), as in I(2 * x), and odd column names between "
            "back-ticks."
        )
