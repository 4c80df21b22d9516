"""What each model accepts, and the one check of a formula and a family against it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from calme._core.errors import CalmeError, FormulaError
from calme._core.families import GAUSSIAN, Family
from calme._core.formula.parse import Formula
from calme._core.messages import listing


@dataclass(frozen=True)
class Accepts:
    parts: set[str]  #: of a formula, by the names that `_parts` gives them
    families: tuple[str, ...] = ("gaussian",)
    other_links: bool = False
    #: If the model needs a random part, examples of one.
    needs_random: str | None = None
    #: For a part that is refused, a better cure than another model.
    cures: Mapping[str, str] = field(default_factory=dict)


_CLASSIC = ("gaussian", "binomial", "poisson")
_ALL = (*_CLASSIC, "negative_binomial")
_ROWS = {"confounder", "second confounder", "me()", "offset()"}
_IN_LONGITUDINAL = "The subject column belongs in longitudinal='w ~ time | id'."
_AS_COVARIATE = f"Enter a confounder as a covariate. {_IN_LONGITUDINAL}"

ACCEPTS = {
    "lm": Accepts(_ROWS),
    "glm": Accepts(_ROWS, _ALL, other_links=True),
    "cox": Accepts(
        _ROWS | {"Surv()"},
        cures={
            "random part": "Name the subjects or centres in cluster=, or write strata(centre). "
            "For a repeated marker, use longitudinal=."
        },
    ),
    "lme": Accepts(_ROWS | {"random part"}, needs_random="random='~ 1 | id'"),
    "vcm": Accepts(
        {"confounder"},
        cures={
            "random part": "Name the subjects in group=: the standard errors allow for "
            "the correlation of their rows.",
            "second confounder": "Combine them in one expression, or use calme.gplmm with "
            "s(time, by=x).",
        },
    ),
    "joint_glm": Accepts(
        set(),
        _CLASSIC,
        cures={
            "confounder": _AS_COVARIATE,
            "random part": _IN_LONGITUDINAL,
            "Surv()": "A time to an event belongs to calme.joint_cox.",
        },
    ),
    "joint_cox": Accepts(
        {"Surv()"},
        cures={"confounder": _AS_COVARIATE, "random part": _IN_LONGITUDINAL},
    ),
    "gplmm": Accepts(
        _ROWS | {"random part", "s()"},
        _ALL,
        other_links=True,
        needs_random="random='~ 1 | id', or random='~ s(time) | id' for subject curves. "
        "With one row for each subject, write ns(x, 4) in place of s(x)",
    ),
}


def check_accepted(model: str, formula: Formula, family: Family = GAUSSIAN) -> None:
    """Refuse what ``model`` does not fit, and name the nearest thing that does."""
    accepts, parts = ACCEPTS[model], _parts(formula)
    for part in parts:
        if part not in accepts.parts:
            others = [f"calme.{m}" for m, a in ACCEPTS.items() if part in a.parts]
            takers = listing(others, "or", quote="")
            cure = accepts.cures.get(part, f"That belongs to {takers}.")
            raise FormulaError(f"calme.{model} takes no {part}. {cure}")
    if "confounder" in parts and "me()" in parts:
        raise FormulaError(
            "A model takes one correction, and this has a confounder and me(). Keep the "
            "one that matters more: the confounder can enter beside me() as a covariate."
        )
    if "Surv()" in accepts.parts and "Surv()" not in parts:
        raise FormulaError(
            f"calme.{model} needs a time and a status as its response, as in "
            f"Surv(time, event), not '{formula.response}'."
        )
    if accepts.needs_random and formula.random is None:
        bracketed = (
            f" If '{formula.confounder}' identifies subjects, put it in brackets: "
            f"'{formula.response} ~ {formula.fixed} + (1 | {formula.confounder})'."
        )
        raise FormulaError(
            f"calme.{model} needs a random part, such as {accepts.needs_random}."
            + (bracketed if len(formula.confounders) == 1 else "")
        )
    if family.name not in accepts.families:
        raise CalmeError(
            f"calme.{model} takes family= {listing(accepts.families, 'or')}, not "
            f"'{family.name}'."
        )
    if family.link is not None and not accepts.other_links:
        raise CalmeError(
            f"family= has the {family.link_name} link, and calme.{model} needs the "
            f"canonical one, {family.default_link.lower()}. Use family='{family.name}'."
        )


def _parts(formula: Formula) -> list[str]:
    present = {
        "random part": formula.random is not None,
        "confounder": formula.confounder is not None,
        "second confounder": len(formula.confounders) > 1,
        "Surv()": formula.response_call == "Surv",
        **{f"{name}()": formula.calls(name) for name in ("s", "me", "offset")},
    }
    return [part for part, found in present.items() if found]
