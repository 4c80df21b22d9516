"""Split a formula into its parts. This needs no data, and evaluates nothing."""

import re
from dataclasses import dataclass

from calme._core.errors import FormulaError
from calme._core.formula.tokens import call_parts, closing, normalise, split, tokenize

_BARS = ("|", "||")
_CROSSINGS = ("*", "/", "^", "**", "%in%")


@dataclass(frozen=True)
class RandomPart:
    """``~ terms | group``; ``diagonal`` when the bar was doubled."""

    terms: str
    group: str
    diagonal: bool
    #: As written, if it was several parts. Then each term must have one column.
    joined: str | None = None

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
    parts = [part for text in random_parts for part in _parse_random(text)]
    return Formula(sides[0], fixed, confounder, _join(parts) if parts else None)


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


def _parse_random(text: str) -> list[RandomPart]:
    text = text.strip().removeprefix("~").strip()
    bracketed = split(text, "+")[::2]
    if all(map(_is_random_term, bracketed)):
        return [part for term in bracketed for part in _parse_random(term[1:-1])]
    pieces = split(text, *_BARS)
    if len(pieces) != 3 or not all(pieces):
        raise FormulaError(
            f"The random part '{text}' must name its terms, a bar and the subject "
            "column, as in '~ 1 | id' or '~ x | id'."
        )
    if len(split(pieces[2], "/", "+", "*", "%in%")) > 1:
        raise _several_factors(text)
    return [RandomPart(pieces[0], pieces[2], diagonal=pieces[1] == "||")]


def _several_factors(text: str) -> FormulaError:
    return FormulaError(
        f"The random part '{text}' has more than one grouping factor. calme fits one: "
        "nested or crossed factors are not supported. Keep the factor that identifies "
        "subjects, as in (1 | site:patient), and enter the other as a fixed factor."
    )


def _join(parts: list[RandomPart]) -> RandomPart:
    """lme4's ``(1 | id) + (0 + t | id)`` is ``(1 + t || id)``."""
    if len(parts) == 1:
        return parts[0]
    text = " + ".join(f"({str(part)[2:]})" for part in parts)
    groups = {frozenset(p.strip("`") for p in split(r.group, ":")[::2]) for r in parts}
    if len(groups) > 1:
        raise _several_factors(text)
    effects = [_effects(part.terms) for part in parts]
    joined = [effect for own in effects for effect in own]
    if len(set(joined)) < len(joined):
        raise FormulaError(
            f"'{text}' gives subjects one effect twice. Each part has an intercept "
            "unless it starts with 0, as in (1 | id) + (0 + t | id)."
        )
    alone = [own for p, own in zip(parts, effects, strict=True) if not p.diagonal]
    if any(len(own) != 1 or len(split(own[0], *_CROSSINGS)) > 1 for own in alone):
        raise partly_correlated(text)
    terms = ["1" if "1" in joined else "0", *(e for e in joined if e != "1")]
    return RandomPart(" + ".join(terms), parts[0].group, diagonal=True, joined=text)


def _effects(terms: str) -> list[str]:
    """The terms of a sum, with its intercept as ``1``."""
    pieces, intercept, effects = ["+", *split(terms, "+", "-")], True, []
    for sign, term in zip(pieces[::2], pieces[1::2], strict=True):
        if term in ("0", "1"):
            intercept = (term == "1") == (sign == "+")
        elif sign == "-" or term.startswith("(") or term == ".":
            raise FormulaError(
                f"'{terms}' is one of several random parts, so it must list its terms "
                "plainly, as in (1 | id) + (0 + t | id)."
            )
        elif term:
            effects.append(term)
    return ["1"] * intercept + effects


def partly_correlated(text: str) -> FormulaError:
    """The error for random parts of which one has several columns."""
    return FormulaError(
        f"'{text}' would correlate some of a subject's effects and not others. calme "
        "correlates all of them, as in (t + x | id), or none, as in (t + x || id)."
    )
