"""Cut a formula into tokens, keeping track of brackets.

formulaic's own tokenizer treats a call as one opaque token. R's habits (dotted names,
``^``) live inside calls, so those must be read too.
"""

import re
import unicodedata
from dataclasses import dataclass

from calme._core.errors import FormulaError
from calme._core.formula.limits import MAX_FORMULA_LENGTH, MAX_NESTING

_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<quoted>`[^`]+`)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>[\w.]+)
      | (?P<open>[(\[{])
      | (?P<close>[)\]}])
      | (?P<operator>%in%|%%|%/%|\*\*|//|\|\||&&|[<>=!]=|[-+*/:^~|&<>=!,%])
      | (?P<other>\S)""",
    re.VERBOSE,
)
POWERS = ("**", "^")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """A piece of a formula. A bracket has the depth of what lies outside it."""

    kind: str
    text: str
    depth: int
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)


def normalise(text: object, what: str = "The formula") -> str:
    """Check that ``text`` is a string of sane length, and compose its accents."""
    if not isinstance(text, str):
        raise FormulaError(f"{what} must be a string, not {type(text).__name__}.")
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"{what} has {len(text):,} characters; the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Write '.' for all other columns."
        )
    return unicodedata.normalize("NFC", text).strip()


def tokenize(text: str) -> list[Token]:
    """The tokens of ``text``, whose brackets and quotes must all be closed."""
    tokens: list[Token] = []
    awaited: list[str] = []
    for match in _TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match.group()
        if kind == "other":
            cause = "an unclosed quote" if word in "`'\"" else "a stray character"
            cure = (
                "Name a column by itself: x, not data$x."
                if word == "$"
                else "Put a column name with unusual characters between back-ticks."
            )
            raise FormulaError(
                f"'{text}' has {cause}, {word!r}, at position {match.start() + 1}. {cure}"
            )
        if kind == "close" and (not awaited or awaited.pop() != word):
            raise FormulaError(
                f"'{text}' has an unmatched '{word}' at position {match.start() + 1}."
            )
        tokens.append(Token(kind, word, len(awaited), match.start()))
        if kind == "open":
            awaited.append(_CLOSERS[word])
        if len(awaited) > MAX_NESTING:
            raise FormulaError(
                f"The formula nests brackets more than {MAX_NESTING} deep. "
                "Compute that term as a column first."
            )
    if awaited:
        raise FormulaError(f"'{text}' lacks a closing '{awaited[-1]}'.")
    return tokens


def split(text: str, *separators: str) -> list[str]:
    """Split at separators outside all brackets, keeping them: ``a``, ``|``, ``b``."""
    pieces, start = [], 0
    for token in tokenize(text):
        if token.depth == 0 and token.text in separators:
            pieces += [text[start : token.start].strip(), token.text]
            start = token.end
    return [*pieces, text[start:].strip()]


def closing(tokens: list[Token], opening: int) -> int:
    """The position of the bracket that closes the one at ``opening``."""
    depth = tokens[opening].depth
    return next(k for k in range(opening + 1, len(tokens)) if tokens[k].depth == depth)


def operand_end(tokens: list[Token], first: int) -> int:
    """The position of the last token of the name, call or ``{...}`` at ``first``."""
    last = closing(tokens, first) if tokens[first].text == "{" else first
    while last + 1 < len(tokens):
        following = tokens[last + 1]
        if following.text in ("(", "["):
            last = closing(tokens, last + 1)
        elif following.text.startswith(".") and following.start == tokens[last].end:
            last += 1
        else:
            break
    return last


def call_parts(text: str) -> tuple[str | None, list[str]]:
    """The function's name and its arguments, if all of ``text`` is one call."""
    tokens = tokenize(text)
    if (
        len(tokens) > 2
        and tokens[1].text == "("
        and closing(tokens, 1) == len(tokens) - 1
    ):
        return tokens[0].text, split(text[tokens[1].end : tokens[-1].start], ",")[::2]
    return None, []
