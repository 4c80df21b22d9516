"""R's algebra of terms, with formulaic's order.

formulaic's own parser loses a ``0 +`` or ``- 1`` that stands in brackets.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from calme._core.errors import FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_COLUMNS, MAX_PRODUCTS
from calme._core.formula.tokens import POWERS

Product: TypeAlias = tuple[Expression, ...]
#: An operator, a bracket or a number; or the variables that a name or a dot stands for.
Word: TypeAlias = str | list[Expression]


class Algebra:
    """Expands the words of one formula's side, from the loosest operator inwards."""

    def __init__(self, words: Sequence[Word], text: str) -> None:
        self._pending, self._text = list(reversed(words)), text
        self._read: list[Word] = []
        self._removing, self._work = False, 0
        self.intercept = True
        #: Variables after a minus sign that were not there to remove.
        self.not_removed: list[Expression] = []
        #: Whether there is a ``(1 + a):b``, which patsy reads in another way than R.
        self.crosses_one = False

    def expand(self) -> tuple[Product, ...]:
        """The products, by degree. This also sets ``intercept``."""
        products = self._sum()
        if self._pending:
            raise self._unreadable()
        if len(products) > MAX_COLUMNS:
            raise self._too_many()
        return tuple(sorted(products, key=len))

    def _take(self, *symbols: str) -> str | None:
        if self._pending and self._pending[-1] in symbols:
            self._read.append(self._pending.pop())
            return str(self._read[-1])
        return None

    def _signs(self) -> list[str]:
        return list(iter(lambda: self._take("+", "-"), None))

    def _sum(self) -> list[Product]:
        total: list[Product] = []
        signs = self._signs() or ["+"]
        while signs:
            is_minus = signs.count("-") % 2 == 1
            self._removing ^= is_minus
            term = self._crossing()
            self._removing ^= is_minus
            total = self._without(total, term) if is_minus else _distinct(total + term)
            signs = self._signs()
        return total

    def _without(self, total: list[Product], removed: list[Product]) -> list[Product]:
        self.not_removed += [p[0] for p in removed if len(p) == 1 and p not in total]
        keys = set(map(frozenset, removed))
        return [product for product in total if frozenset(product) not in keys]

    def _crossing(self) -> list[Product]:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "%in%":
                left, right = right, left
            if operator == "*":
                left = _distinct(left + right + self._times(left, right))
            else:
                whole = [tuple(dict.fromkeys(e for product in left for e in product))]
                left = _distinct(left + self._times(whole if left else [], right))
        return left

    def _interaction(self) -> list[Product]:
        start, left = len(self._read), self._power()
        while self._take(":"):
            left = self._times(left, self._power())
            read = self._read[start:]
            self.crosses_one |= any(
                word == "1" and sign != "-"
                for sign, word in zip(read, read[1:], strict=False)
            )
        return left

    def _power(self) -> list[Product]:
        start = len(self._read)
        base = result = self._operand()
        if not self._take(*POWERS):
            return base
        if len(base) == 1 and "+" not in self._read[start:]:
            raise FormulaError(
                f"'{self._text}' raises one term to a power, which leaves it as it is. "
                "For a power, write I(x^2)."
            )
        exponent = self._pending.pop() if self._pending else ""
        if not (isinstance(exponent, str) and exponent.isdecimal() and int(exponent)):
            raise self._unreadable()
        for _ in range(min(int(exponent), len(base)) - 1):
            result = self._times(result, base)
        return result

    def _operand(self) -> list[Product]:
        if number := self._take("0", "1"):
            self.intercept = (number == "1") != self._removing
            return []
        if self._take("("):
            inside = self._sum()
            if self._take(")"):
                return inside
        elif self._pending and isinstance(variables := self._pending.pop(), list):
            return [(variable,) for variable in variables]
        raise self._unreadable()

    def _times(self, left: list[Product], right: list[Product]) -> list[Product]:
        if not (left and right):
            raise FormulaError(
                f"'{self._text}' crosses a term with a bracket that has no term left in "
                "it. Remove that bracket."
            )
        self._work += len(left) * len(right)
        if self._work > MAX_PRODUCTS:
            raise self._too_many()
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def _unreadable(self) -> FormulaError:
        return FormulaError(
            f"The terms '{self._text}' cannot be read. Join them with + - * : or /, with "
            "a term on both sides of each, and put names with spaces between back-ticks."
        )

    def _too_many(self) -> FormulaError:
        return FormulaError(
            f"'{self._text}' expands to too many terms (the limits are {MAX_COLUMNS:,} "
            f"terms, and {MAX_PRODUCTS:,} products while expanding). List the ones that "
            "you need."
        )


def _distinct(products: Iterable[Product]) -> list[Product]:
    """The first of each: ``a:b`` is ``b:a``."""
    first: dict[frozenset[Expression], Product] = {}
    for product in products:
        first.setdefault(frozenset(product), product)
    return list(first.values())
