"""Rewrite what R reads in another way than Python would: ``1:3``, ``%%`` and ``%in%``."""

import keyword

from calme._core.formula.tokens import POWERS, Token, tokenize

#: R binds these more tightly than ``*`` and ``+``, and less than ``^`` and a sign.
_SPECIAL = ("%%", "%/%", "%in%")
#: calme's ``seq``, under a name that no function of the caller's has.
RANGE = "_calme_range"


def in_python_order(tokens: list[Token]) -> list[Token]:
    """The same expression, with ``seq()`` for ranges and brackets for R's precedence."""
    tokens = _spell_ranges(tokens)
    for nth in range(sum(token.text in _SPECIAL for token in tokens)):
        at = [k for k, token in enumerate(tokens) if token.text in _SPECIAL][nth]
        first, last = _reach(tokens, at, -1), _reach(tokens, at, 1) + 1
        words = [token.text for token in tokens]
        tokens = _tokens([*words[:first], "(", *words[first:last], ")", *words[last:]])
    return tokens


def _tokens(words: list[str]) -> list[Token]:
    return tokenize(" ".join(words))


def _is_sign(tokens: list[Token], k: int) -> bool:
    """Whether the token at ``k`` is a + or - with nothing on its left."""
    return tokens[k].text in ("+", "-") and (
        k == 0 or tokens[k - 1].kind in ("operator", "open")
    )


def _reach(tokens: list[Token], at: int, step: int) -> int:
    """The far end of the operand on one side of the operator ``at``."""
    depth, k = tokens[at].depth, at + step
    while 0 <= k < len(tokens) and tokens[k].depth >= depth:
        token = tokens[k]
        splits = token.kind == "operator" or keyword.iskeyword(token.text)
        binds = token.text in (*POWERS, "True", "False") or _is_sign(tokens, k)
        if token.depth == depth and splits and not binds:
            break
        k += step
    return k - step


def _spell_ranges(tokens: list[Token]) -> list[Token]:
    """Between two numbers, and outside Python's square brackets, a colon is a range."""
    for k in range(1, len(tokens) - 1):
        last = k + 1 + _is_sign(tokens, k + 1)
        ends = [token.kind for token in (tokens[k - 1], *tokens[last : last + 1])]
        if tokens[k].text != ":" or ends != ["number", "number"]:
            continue
        around = [t.text for t in tokens[:k] if t.depth < tokens[k].depth]
        if around[-1:] == ["("]:
            first = k - 1 - (k > 1 and _is_sign(tokens, k - 2))
            words = [token.text for token in tokens]
            call = [RANGE, "(", *words[first:k], ",", *words[k + 1 : last + 1], ")"]
            return _spell_ranges(_tokens([*words[:first], *call, *words[last + 1 :]]))
    return tokens
