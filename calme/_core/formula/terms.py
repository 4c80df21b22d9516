"""Expand the right side of a formula into terms, by formulaic's algebra."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from calme._core.errors import FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_COLUMNS, MAX_PRODUCTS
from calme._core.formula.scope import Scope, column_expression
from calme._core.formula.tokens import Token, operand_end, tokenize

_OPERATORS = frozenset({"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")"})
_POWERS = ("**", "^")


@dataclass(frozen=True)
class Terms:
    """A sum of terms, each a product of variables, in formulaic's order."""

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
    placeholders: dict[Expression, str] = {}
    columns: dict[Expression, set[str]] = {}

    def placeholder(variable: Expression) -> str:
        if columns.setdefault(variable, variable.names) != variable.names:
            raise FormulaError(
                f"'{variable.label}' is both a column and an expression in '{text}'. "
                "Rename the column."
            )
        return placeholders.setdefault(variable, f"v{len(placeholders)}")

    words, tokens, k = [], tokenize(text), 0
    while k < len(tokens):
        token, last = tokens[k], k
        if token.text == ".":
            others = [scope.column(name) for name in scope.columns if name not in taken]
            listed = (placeholder(column_expression(name)) for name in others)
            words.append(f"({' + '.join(listed)})" if others else "1")
        elif token.kind in ("name", "quoted") or token.text == "{":
            last = operand_end(tokens, k)
            operand = text[token.start : tokens[last].end]
            _refuse_bare_power(operand, tokens[last + 1 : last + 3])
            words.append(placeholder(bind(operand)))
        else:
            _check_symbol(tokens, k, text)
            words.append(token.text)
        k = last + 1
    if len(placeholders) > MAX_COLUMNS:
        raise _too_many_terms(text)
    variables = {name: variable for variable, name in placeholders.items()}
    return _expand(" ".join(words), variables, text)


def _refuse_bare_power(operand: str, following: list[Token]) -> None:
    if following and following[0].text in _POWERS:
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
    is_exponent = before in _POWERS and word.isdecimal() and len(word) < 4
    if not (word in _OPERATORS or is_intercept or is_exponent):
        raise FormulaError(
            f"'{word}' has no meaning between the terms of '{text}'. Put arithmetic "
            "and comparisons inside I(), as in I(2 * x), and odd column names between "
            "back-ticks."
        )


def _expand(masked: str, variables: dict[str, Expression], text: str) -> Terms:
    try:
        if _count_products(masked, text) > MAX_PRODUCTS:
            raise _too_many_terms(text)
        expanded = formulaic_adapter.expand(masked)
    except FormulaError:
        raise
    except formulaic_adapter.UNREADABLE:
        raise FormulaError(
            f"The terms '{text}' cannot be read. Join them with + - * : or /, with a "
            "term on both sides of each, and put names with spaces between back-ticks."
        ) from None
    products = [
        tuple(variables[name] for name in term if name in variables)
        for term in expanded
    ]
    if len(products) > MAX_COLUMNS:
        raise _too_many_terms(text)
    return Terms(() in products, tuple(filter(None, products)))


def _count_products(masked: str, text: str) -> float:
    """An upper bound on the work of expanding ``masked``, found without expanding it."""
    nodes = formulaic_adapter.operations(masked)
    size: dict[int, float] = {}
    for node in reversed(nodes):
        sizes = [size[id(operand)] for operand in node.operands]
        if not sizes:
            total: float = 1
        elif node.symbol in _POWERS:
            if sizes[0] == 1:
                raise FormulaError(
                    f"'{text}' raises one term to a power, which leaves it as it is. "
                    "For a power, write I(x^2)."
                )
            total = sizes[0] ** min(int(node.operands[1].symbol), 20)
        elif node.symbol in ("*", ":"):
            total = sizes[0] * sizes[1] + (sum(sizes) if node.symbol == "*" else 0)
        else:
            total = sum(sizes)
        size[id(node)] = min(total, MAX_PRODUCTS + 1)
    return size[id(nodes[0])]


def _too_many_terms(text: str) -> FormulaError:
    return FormulaError(
        f"'{text}' expands to too many terms (the limits are {MAX_COLUMNS:,} terms, "
        f"and {MAX_PRODUCTS:,} products while expanding). List the ones that you need."
    )
