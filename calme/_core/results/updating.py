"""Merge the formula of ``update()``, in which a dot means what was there, with the old."""

from dataclasses import dataclass

from calme._core.errors import FormulaError
from calme._core.formula.tokens import closing, normalise, split, tokenize

#: A term, after its sign.
Signed = tuple[str, str]

_NO_CONFOUNDER = ("0", "1")


@dataclass(frozen=True)
class _Parts:
    response: str
    fixed: list[Signed]
    random: list[Signed]  #: each in its brackets
    confounders: list[Signed]

    def __str__(self) -> str:
        right = _joined([*(self.fixed or [("+", "1")]), *self.random])
        confounders = _joined(self.confounders)
        bar = "" if confounders in ("", *_NO_CONFOUNDER) else f" | {confounders}"
        return f"{self.response} ~ {right}{bar}"


def updated_formula(
    old: str, new: str, random: str | None = None, *, keep_random: bool = True
) -> str:
    """``new``, with its dots filled from ``old`` and its option ``random``.

    A dot on the right also keeps the random part and the confounders, unless ``new``
    gives its own.
    """
    before, after = _parts(old, random), _parts(new)
    response = _fill(after.response or ".", before.response)
    keeps = any(_has_dot(term) for _, term in after.fixed)
    return str(
        _Parts(
            response,
            _merged(before.fixed or [("+", "1")], after.fixed),
            _merged_random(
                before.random if keeps and keep_random else [], after.random
            ),
            _merged(before.confounders, after.confounders or [("+", ".")] * keeps),
        )
    )


def _parts(formula: str, random: str | None = None) -> _Parts:
    main, *trailing = split(normalise(formula), ",")[::2]
    sides = split(main, "~")[::2]
    if len(sides) != 2 or not sides[1]:
        raise FormulaError(
            f"'{formula}' must have one '~', with terms on its right, as in "
            "'. ~ . + age'."
        )
    right, *confounders = split(sides[1], "|")[::2]
    terms = _signed(right)
    given = [piece.partition("=")[2].strip(" '\"") for piece in trailing]
    for text in filter(None, [*given, random]):
        text = text.strip().removeprefix("~").strip()
        terms += _signed(f"({text})" if len(split(text, "|", "||")) > 1 else text)
    return _Parts(
        sides[0],
        [term for term in terms if not _is_random(term[1])],
        [term for term in terms if _is_random(term[1])],
        _signed(" | ".join(confounders)),
    )


def _signed(text: str) -> list[Signed]:
    pieces = ["+", *split(text, "+", "-")]
    return [
        (s, term) for s, term in zip(pieces[::2], pieces[1::2], strict=True) if term
    ]


def _joined(terms: list[Signed]) -> str:
    return " ".join(f"{sign} {term}" for sign, term in terms).removeprefix("+ ")


def _is_random(term: str) -> bool:
    tokens = tokenize(term)
    in_brackets = term.startswith("(") and closing(tokens, 0) == len(tokens) - 1
    return in_brackets and len(split(term[1:-1], "|", "||")) > 1


def _has_dot(text: str) -> bool:
    return any(token.text == "." for token in tokenize(text))


def _fill(text: str, old: str) -> str:
    for token in reversed(tokenize(text)):
        if token.text == ".":
            text = text[: token.start] + old + text[token.end :]
    return text


def _words(term: str) -> list[str]:
    return [token.text for token in tokenize(term)]


def _merged(old: list[Signed], new: list[Signed]) -> list[Signed]:
    """A term that is subtracted is struck out, if no other term can expand to it."""
    terms: list[Signed] = []
    for sign, term in new:
        same = [each for each in terms if _words(each[1]) == _words(term)]
        others = [each for each in terms if each not in same]
        if (sign, term) == ("+", "."):
            terms += old
        elif sign == "-" and same and all(_is_plain(t) for _, t in terms):
            terms = others if same[-1][0] == "+" else terms
        else:
            terms.append((sign, _fill(term, f"({_joined(old)})")))
    return terms


def _is_plain(term: str) -> bool:
    """Whether this is one variable or product, and not the intercept."""
    expands = len(split(term, "*", "/", "^", "**", "%in%", ".", "0", "1")) > 1
    return not expands and not any(f.startswith("(") for f in split(term, ":"))


def _merged_random(old: list[Signed], new: list[Signed]) -> list[Signed]:
    """A new term replaces the old ones, unless it has no intercept: ``(0 + t | id)``."""
    added = [term for sign, term in new if sign == "+"]
    removed = [_words(term) for sign, term in new if sign == "-"]
    if any(words not in [_words(term) for _, term in old] for words in removed):
        raise FormulaError(
            f"Only the random part that the fit has, '{_joined(old)}', can be removed."
        )
    if not all(map(_lacks_intercept, added)):
        old = []
    kept = [(sign, term) for sign, term in old if _words(term) not in removed]
    return [*kept, *(("+", term) for term in added)]


def _lacks_intercept(term: str) -> bool:
    effects = _signed(split(term[1:-1], "|", "||")[0])
    return ("+", "0") in effects or ("-", "1") in effects
