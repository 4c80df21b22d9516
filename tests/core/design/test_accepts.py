"""The table of what each model accepts."""

import pytest
import statsmodels.api as sm

import calme
from calme._core.design.accepts import ACCEPTS, check_accepted
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._dispatch import MODELS


def test_every_model_has_a_row():
    assert set(ACCEPTS) == set(MODELS)


@pytest.mark.parametrize(
    ("model", "formula", "message"),
    [
        ("lm", "y ~ x + (1 | id)", "lm takes no random part.*calme.lme"),
        ("lme", "y ~ s(x) + (1 | id)", r"lme takes no s\(\).*calme.gplmm"),
        ("lme", "y ~ x", "needs a random part"),
        ("vcm", "y ~ x + (1 | id)", "group="),
        ("joint_glm", "y ~ x | id", "belongs in longitudinal="),
    ],
)
def test_a_refusal_names_what_works(model, formula, message):
    with pytest.raises(calme.FormulaError, match=message):
        check_accepted(model, parse_formula(formula))


def test_a_link_is_refused_where_the_method_needs_the_canonical_one():
    probit = read_family(sm.families.Binomial(sm.families.links.Probit()))
    with pytest.raises(calme.CalmeError, match="canonical one, logit"):
        check_accepted("joint_glm", parse_formula("y ~ x"), probit)
