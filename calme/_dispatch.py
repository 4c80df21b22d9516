"""`calme.fit`: pick the model that the formula and the options describe."""

from collections.abc import Callable
from typing import Any

from calme import results
from calme._core import entry
from calme._core.data.tables import Data
from calme._core.design.accepts import ACCEPTS, check_accepted
from calme._core.errors import CalmeError
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._cox.api import cox
from calme._glm.api import glm
from calme._gplmm.api import gplmm
from calme._joint_cox.api import joint_cox
from calme._joint_glm.api import joint_glm
from calme._lm.api import lm
from calme._lme.api import lme
from calme._vcm.api import vcm

AnyFit = (
    results.LinearFit
    | results.AdjustedLinearFit
    | results.RestoredLinearFit
    | results.CalibratedLinearFit
    | results.GlmFit
    | results.AdjustedGlmFit
    | results.CalibratedGlmFit
    | results.CoxFit
    | results.AdjustedCoxFit
    | results.CalibratedCoxFit
    | results.MixedFit
    | results.AdjustedMixedFit
    | results.RestoredMixedFit
    | results.CalibratedMixedFit
    | results.VaryingFit
    | results.AdjustedVaryingFit
    | results.JointGlmFit
    | results.JointCoxFit
    | results.PartiallyLinearFit
    | results.PenalisedFit
    | results.RestoredPartiallyLinearFit
)

MODELS: dict[str, Callable[..., AnyFit]] = {
    "lm": lm,
    "glm": glm,
    "cox": cox,
    "lme": lme,
    "vcm": vcm,
    "joint_glm": joint_glm,
    "joint_cox": joint_cox,
    "gplmm": gplmm,
}


@entry.dispatcher
def fit(formula: str, data: Data, **options: Any) -> AnyFit:
    """Fit the model that the formula and the options describe.

    The first rule that matches decides:

    ==========================================  ===========
    ``longitudinal=``, and a ``Surv()``         `joint_cox`
    ``longitudinal=``                           `joint_glm`
    ``time=``                                   `vcm`
    a ``Surv()`` response                       `cox`
    ``s()``                                     `gplmm`
    a random part, with ``me()`` or a family    `gplmm`
    a random part                               `lme`
    a family other than the gaussian            `glm`
    anything else                               `lm`
    ==========================================  ===========

    ``options`` go to that function; one that it does not have is an error.

    Returns
    -------
    The fit of that function; `calme.results` has the classes.

    Examples
    --------
    >>> import calme
    >>> pigs = calme.datasets.load("dietox")
    >>> calme.fit("weight ~ week + (week | id)", pigs)
    <Linear mixed model: weight ~ week; see .summary()>
    """
    options = {name: value for name, value in options.items() if value is not None}
    name = _choose(formula, options)
    if "random" in options and "random part" not in ACCEPTS[name].parts:
        check_accepted(name, parse_formula(formula, options["random"]))
    if name == "vcm" and not _is_gaussian(options.get("family")):
        raise CalmeError(
            "time= fits varying coefficients for a gaussian response only. For another "
            "family, write a random part and s(t, by=x), which calme.gplmm fits."
        )
    if name in ("lm", "lme", "vcm") and _is_gaussian(options.get("family")):
        options.pop("family", None)
    return MODELS[name](formula, data, **options)


def _choose(formula: str, options: dict[str, Any]) -> str:
    if "time" in options and "longitudinal" not in options:
        return "vcm"
    parsed = parse_formula(formula, options.get("random"))
    is_survival = parsed.response_call == "Surv"
    is_linear = _is_gaussian(options.get("family"))
    if "longitudinal" in options:
        return "joint_cox" if is_survival else "joint_glm"
    if is_survival:
        return "cox"
    if parsed.calls("s") or (parsed.random and (parsed.calls("me") or not is_linear)):
        return "gplmm"
    if parsed.random:
        return "lme"
    return "lm" if is_linear else "glm"


def _is_gaussian(family: Any) -> bool:
    """Whether ``family`` is absent, or the gaussian with its identity link."""
    return family is None or read_family(family).is_linear
