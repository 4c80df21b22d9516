"""Read linear hypotheses that are written with the coefficients' names."""

import ast
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from calme._core.arrays import Array
from calme._core.errors import FormulaError
from calme._core.messages import listing, suggestion, warn

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])")
_SYMBOL = re.compile(r"==?|[-\u2212+*/(),;]")
_PYTHON_SYMBOLS = {"=": "==", ";": ",", "\u2212": "-"}
#: What a formula may spell in another way than the coefficient's name does.
_SPELLINGS = [
    (r"\^", "**"), ('"', "'"), (r"\bTRUE\b", "True"), (r"\bFALSE\b", "False"),
    ("&+", "and"), (r"\|+", "or"), ("!(?!=)", "not"), ("%in%", "in"), ("%%", "%"),
    (r"[\s`]", ""),
]  # fmt: skip


class _Unreadable(Exception):
    """Its text is the cause, to follow 'The hypothesis ...'."""


def read_hypothesis(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """The (k, p) matrix and the (k,) right side of the equations in ``text``."""
    try:
        reader = _Reader(names)
        rows = reader.equations(text)
    except _Unreadable as cause:
        raise FormulaError(
            f"The hypothesis '{text}' {cause} Write linear equations, such as 'a = b' "
            f"or 'a = 0, b = 1', in the coefficients {listing(names, most=20)}."
        ) from None
    for name in reader.unquoted:
        _warn_if_ambiguous(name, names)
    return rows[:, :-1], -rows[:, -1]


def _warn_if_ambiguous(name: str, names: Sequence[str]) -> None:
    """A column called ``a-b`` may stand beside ``a`` and ``b``."""
    try:
        _Reader([other for other in names if other != name]).equations(name)
    except _Unreadable:
        return
    if _SYMBOL.search(name):
        warn(
            f"'{name}' was read as the coefficient of that name, and not as arithmetic. "
            "Put each name between back-ticks to say which you mean."
        )


class _Reader:
    """Names such as ``x:g[T.b]`` look like syntax, so Python parses them masked."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.unquoted: set[str] = set()
        self._patterns = {name: _pattern(name) for name in names}
        keys = [_key(name) for name in names]
        copies = Counter(keys)
        self._by_key = {
            k: n for k, n in zip(keys, names, strict=True) if copies[k] == 1
        }

    def equations(self, text: str) -> Array:
        """A row for each equation: its weights, then its constant. Each equals 0."""
        try:
            tree = ast.parse(" ".join(self._words(text.strip())), mode="eval").body
            with np.errstate(all="ignore"):
                rows = np.array(list(self._rows(tree)))
        except (SyntaxError, RecursionError, MemoryError):
            raise _Unreadable("cannot be read.") from None
        if not len(rows):
            raise _Unreadable("is empty.")
        if not np.isfinite(rows).all():
            raise _Unreadable("divides by zero, or has an infinite number.")
        return rows

    def _words(self, text: str) -> Iterator[str]:
        while text:
            if found := self._name(text):
                word, length = f"b{self.names.index(found[0])}", found[1]
            elif match := _NUMBER.match(text):
                word, length = f"{match[0]}{'e0' * match[0].isdecimal()}", match.end()
            elif match := _SYMBOL.match(text):
                word, length = _PYTHON_SYMBOLS.get(match[0], match[0]), match.end()
            else:
                raise self._stray(text)
            yield word
            text = text[length:].lstrip()

    def _name(self, text: str) -> tuple[str, int] | None:
        """The longest coefficient that ``text`` starts with, and its length there."""
        operand = _operand(text)
        found = [
            (match.end(), match[0] == name, match[0].strip("`") == name, name)
            for name, pattern in self._patterns.items()
            if (match := pattern.match(text)) and not _NUMBER.fullmatch(match[0])
        ]
        if found and max(found)[0] >= len(operand):
            length, *_, name = max(found)
            if not text.startswith("`"):
                self.unquoted.add(name)
            return name, length
        if _key(operand) in self._by_key and not _NUMBER.match(operand):
            return self._by_key[_key(operand)], len(operand)
        return None

    def _stray(self, text: str) -> _Unreadable:
        if text[0] in "<>!":
            return _Unreadable("is an inequality, and a Wald test is of equalities.")
        word = _operand(text)
        if not word:
            return _Unreadable(f"has a stray {text[0]!r}.")
        parts = [name for name in self.names if re.sub(r"\[.*?\]", "", name) == word]
        hint = suggestion(word, self.names)
        if parts:
            hint = f" To test that term as a whole, write '{' = '.join(parts)} = 0'."
        return _Unreadable(f"names '{word}', which is not a coefficient.{hint}")

    def _rows(self, node: ast.expr) -> Iterator[Array]:
        if isinstance(node, ast.Tuple):
            for element in node.elts:
                yield from self._rows(element)
        elif isinstance(node, ast.Compare):
            sides = [self._linear(side) for side in (node.left, *node.comparators)]
            yield from map(np.subtract, sides, sides[1:])
        else:
            yield self._linear(node)

    def _linear(self, node: ast.expr) -> Array:
        """The (p + 1,) weights and constant of a sum."""
        form = np.zeros(len(self.names) + 1)
        match node:
            case ast.Name(id=mask):
                form[int(mask[1:])] = 1
            case ast.Constant(value=float(value)):
                form[-1] = value
            case ast.UnaryOp(op=sign, operand=operand):
                form = self._linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=operator, right=right):
                form = _combine(self._linear(left), operator, self._linear(right))
            case _:
                raise _Unreadable("cannot be read.")
        return form


def _combine(left: Array, operator: ast.operator, right: Array) -> Array:
    if isinstance(operator, ast.Add | ast.Sub):
        return left + right if isinstance(operator, ast.Add) else left - right
    if not right[:-1].any():
        return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
    if isinstance(operator, ast.Mult) and not left[:-1].any():
        return left[-1] * right
    raise _Unreadable(
        "is not linear: it multiplies or divides by a coefficient. (An interaction is "
        "named a:b, and the ratio a / b = 2 is a = 2 * b.)"
    )


def _pattern(name: str) -> re.Pattern[str]:
    """A name with any spacing, between back-ticks or not."""
    spaced = r"\s*".join(map(re.escape, name.split(" ")))
    spaced = spaced.replace(r"\*\*", r"(?:\*\*|\^)")
    return re.compile(rf"`{spaced}`|{spaced}(?![\w.])")


def _operand(text: str) -> str:
    """The start of ``text`` that has the form of one name, such as ``log(x):g[T.b]``."""
    depth, quoted, end = 0, False, 0
    for k, character in enumerate(text):
        quoted ^= character == "`"
        if not quoted and character in "([" and k:
            depth += 1
        elif not quoted and character in ")]" and depth:
            depth -= 1
        elif not (quoted or depth or re.match(r"[\w.:`]", character)):
            break
        end = end if quoted or depth else k + 1
    return text[:end]


def _key(name: str) -> tuple[str, ...]:
    """The same for ``I(x^2):z`` and ``z:I(x ** 2)``."""
    for pattern, spelling in _SPELLINGS:
        name = re.sub(pattern, spelling, name)
    return tuple(sorted(re.split(r":(?![^\[(]*[\])])", name)))
