"""Split a formula into its parts. This needs no data, and evaluates nothing."""

import re
from dataclasses import dataclass

from calme._core.errors import FormulaError
from calme._core.formula.tokens import call_parts, closing, normalise, split, tokenize

_BARS = ("|", "||")


@dataclass(frozen=True)
class RandomPart:
    """``~ terms | group``; ``diagonal`` when the bar was doubled."""

    terms: str
    group: str
    diagonal: bool

    def __str__(self) -> str:
        return f"~ {self.terms} {'||' if self.diagonal else '|'} {self.group}"


@dataclass(frozen=True)
class Formula:
    """``response ~ fixed | confounder``, and the random part however it was written."""

    response: str
    fixed: str
    confounder: str | None
    random: RandomPart | None

    def __str__(self) -> str:
        confounder = f" | {self.confounder}" if self.confounder else ""
        return f"{self.response} ~ {self.fixed}{confounder}"

    @property
    def confounders(self) -> list[str]:
        return split(self.confounder, "+")[::2] if self.confounder else []

    @property
    def response_call(self) -> str | None:
        """The function that makes the response, such as ``Surv``, if there is one."""
        return call_parts(self.response)[0]

    def calls(self, *functions: str) -> bool:
        """Whether a fixed or random term is a call to one of ``functions``."""
        tokens = tokenize(f"{self.fixed} + {self.random.terms if self.random else 1}")
        return any(
            name.text in functions and following.text == "("
            for name, following in zip(tokens, tokens[1:], strict=False)
        )


def parse_formula(formula: str, random: str | None = None) -> Formula:
    """Read a formula, with its random part in any of the three spellings."""
    text = normalise(formula)
    main, *trailing = split(text, ",")[::2]
    sides = split(main, "~")[::2]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"'{text}' must have one '~', with the response on its left and the "
            "predictors on its right, as in 'y ~ x + age | bmi'."
        )
    predictors, confounder = _take_confounder(sides[1], text)
    fixed, random_parts = _take_bracketed_parts(predictors)
    random_parts += [_trailing_part(piece) for piece in trailing]
    if random is not None:
        random_parts.append(normalise(random, "random="))
    if len(random_parts) > 1:
        raise FormulaError(
            f"The model has {len(random_parts)} random parts, and calme fits one, with "
            "one grouping factor: nested or crossed factors are not supported. For "
            "uncorrelated effects of one factor, write (x || id)."
        )
    random_part = _parse_random(random_parts[0]) if random_parts else None
    return Formula(sides[0], fixed, confounder, random_part)


def _take_confounder(right_side: str, text: str) -> tuple[str, str | None]:
    pieces = split(right_side, *_BARS)
    if len(pieces) == 1:
        return right_side, None
    if len(pieces) > 3 or pieces[1] == "||":
        raise FormulaError(
            f"'{text}' may have one '|' outside brackets, before the confounder. "
            "Put a random part in brackets, as in 'y ~ x + (x | id) | bmi'."
        )
    if not pieces[2]:
        raise FormulaError(
            f"Nothing follows '|' in '{text}'. Name the confounder, or remove the bar."
        )
    if not pieces[0]:
        raise FormulaError(
            f"'{text}' has no predictors before '|'. Write 1 for an intercept alone."
        )
    return pieces[0], pieces[2]


def _take_bracketed_parts(predictors: str) -> tuple[str, list[str]]:
    """Separate lme4's ``(x | id)`` from the fixed terms."""
    pieces = ["+", *split(predictors, "+", "-")]
    fixed, random = [], []
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        if sign == "+" and _is_random_term(term):
            random.append(term[1:-1])
        else:
            fixed += [sign, term]
    if not random:
        return predictors, []
    return " ".join(fixed).removeprefix("+").strip() or "1", random


def _is_random_term(term: str) -> bool:
    tokens = tokenize(term)
    return (
        term.startswith("(")
        and closing(tokens, 0) == len(tokens) - 1
        and any(token.text in _BARS and token.depth == 1 for token in tokens)
    )


def _trailing_part(piece: str) -> str:
    """The random part of nlme's ``, random = ~ x | id``."""
    match = re.fullmatch(r"""random\s*=\s*(["']?)(.*)\1""", piece, re.DOTALL)
    if match is None:
        raise FormulaError(
            f"Only 'random = ~ x | id' may follow a comma in a formula, not '{piece}'. "
            "Join predictors with '+', and pass options as arguments."
        )
    return match.group(2)


def _parse_random(text: str) -> RandomPart:
    text = text.strip().removeprefix("~").strip()
    pieces = split(text[1:-1] if _is_random_term(text) else text, *_BARS)
    several = sum(map(_is_random_term, split(text, "+"))) > 1
    if several or (len(pieces) == 3 and len(split(pieces[2], "/", ":", "+", "*")) > 1):
        raise FormulaError(
            f"The random part '{text}' has more than one grouping factor. calme fits "
            "one: nested or crossed factors are not supported. Keep the factor that "
            "identifies subjects, and enter the other as a fixed factor."
        )
    if len(pieces) != 3 or not all(pieces):
        raise FormulaError(
            f"The random part '{text}' must name its terms, a bar and the subject "
            "column, as in '~ 1 | id' or '~ x | id'."
        )
    return RandomPart(pieces[0], pieces[2], diagonal=pieces[1] == "||")
