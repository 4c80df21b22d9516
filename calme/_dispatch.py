"""`calme.fit`: pick the model that the formula and the options describe."""

from collections.abc import Callable
from typing import Any

from calme import results
from calme._core.data.tables import Data
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._gplmm.api import gplmm
from calme._joint_glm.api import joint_glm
from calme._lm.api import lm
from calme._lme.api import lme
from calme._vcm.api import vcm

AnyFit = (
    results.LinearFit
    | results.AdjustedLinearFit
    | results.MixedFit
    | results.AdjustedMixedFit
    | results.VaryingFit
    | results.AdjustedVaryingFit
    | results.JointGlmFit
    | results.PartiallyLinearFit
)

MODELS: dict[str, Callable[..., AnyFit]] = {
    "lm": lm,
    "lme": lme,
    "vcm": vcm,
    "joint_glm": joint_glm,
    "gplmm": gplmm,
}


def fit(formula: str, data: Data, **options: Any) -> AnyFit:
    """Fit the model that the formula and the options describe.

    The first rule that matches decides:

    ===============================================  ===========
    ``longitudinal=``                                `joint_glm`
    ``time=``                                        `vcm`
    ``s()``, ``me()``, or a family but the gaussian  `gplmm`
    a random part                                    `lme`
    anything else                                    `lm`
    ===============================================  ===========

    ``options`` go to that function; one that it does not have is an error.

    Examples
    --------
    >>> import calme
    >>> pigs = calme.datasets.load("dietox")
    >>> calme.fit("weight ~ week + (week | id)", pigs)
    <Linear mixed model: weight ~ week; see .summary()>
    """
    options = {name: value for name, value in options.items() if value is not None}
    name = _choose(formula, options)
    if name in ("lm", "lme", "vcm") and _is_gaussian(options.get("family")):
        options.pop("family", None)
    return MODELS[name](formula, data, **options)


def _choose(formula: str, options: dict[str, Any]) -> str:
    if "longitudinal" in options:
        return "joint_glm"
    if "time" in options:
        return "vcm"
    parsed = parse_formula(formula, options.get("random"))
    if parsed.calls("s", "me") or not _is_gaussian(options.get("family")):
        return "gplmm"
    return "lme" if parsed.random else "lm"


def _is_gaussian(family: Any) -> bool:
    """Whether ``family`` is absent, or the gaussian with its identity link."""
    return family is None or read_family(family).is_linear
