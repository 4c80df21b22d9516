"""What spline restoration must equal exactly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import calme
from calme._core.inference.stacking import stacked_influence
from calme._core.outcomes.cox import CoxProblem
from calme._core.outcomes.glm import GlmProblem
from calme._distortion.spline.basis import NaturalSpline
from validation.designs import spline as designs

pytestmark = pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
GIVEN = {"given": ["age", "male"]}
RELATIVE = {**GIVEN, "relative": True}
MODELS = {
    "logistic": ("y ~ x + age + male | u", {"family": "binomial", **GIVEN}),
    "transforms": (
        "y ~ log(x) * male + I(x^2) + age | u",
        {"family": "binomial", **RELATIVE},
    ),
    "poisson": ("count ~ ns(x, 2) + offset(age) | u + lab", {"family": "poisson"}),
    "cox": (
        "Surv(time, event) ~ x + age + strata(male) | u",
        {"ties": "breslow", **RELATIVE},
    ),
    "response": ("level ~ x + age + male | u", GIVEN),
    "relative response": ("level ~ sqrt(x) + age + male | u + v", RELATIVE),
    "both signs": ("level ~ signed * x + age + male | u", RELATIVE),
    "additive": (
        "level ~ signed + age + male | u",
        {"additive": ["level", "signed"], **RELATIVE},
    ),
    "log response": ("log(level) ~ log(x) + offset(age) | u", {"weights": "v"}),
    "squared response": ("I(level^2) ~ 0 + x + offset(age) | lab", {}),
}


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 150
    table = designs.urine(rng, n)
    eta = 0.3 * np.log(table.true_x.to_numpy())
    return table.assign(
        **designs.outcome(rng, eta, "cox"),
        count=rng.poisson(np.exp(eta + table.age)),
        level=rng.normal(8 + eta + table.age) * table.u**0.3,
        signed=rng.normal(size=n) * table.u**0.5,
        lab=rng.choice(list("abc"), n),
        v=rng.uniform(1, 2, n),
        w=rng.uniform(0.5, 2, n),
    )


def outcome(design, weights):
    if design.survival is None:
        weights = weights * design.prior_weights
        return GlmProblem.of(
            design.family, design.fixed.values, design.y, weights, design.offset
        ).fit()
    strata = np.unique(
        design.frame.columns[design.strata[0].columns["column"]].cat.codes.to_numpy()[
            design.sample.order
        ],
        return_inverse=True,
    )[1]
    x = design.fixed.values[:, 1:]
    return CoxProblem.of(
        x, design.survival, strata=strata, weights=weights, efron=False
    ).fit()


@pytest.mark.parametrize("name", MODELS)
def test_a_rows_influence_is_the_derivative_in_its_log_weight(table, name):
    """The derivative comes from the bootstrap's refit, which shares no Jacobian."""
    formula, options = MODELS[name]
    fit = (
        calme.fit(formula, table, survey_weights="w", **options)
        if name == "cox"
        else calme.glm(formula, table, survey_weights="w", **options)
    )
    restoration = replace(fit._restoration, leverage=False)
    design = restoration.design
    model = outcome(design, restoration.shares)
    assert_allclose(model.coefficients, fit.params)
    ours = stacked_influence(model.scores(), restoration.dependences())[
        design.fixed_columns
    ]
    rows, step = np.arange(5, len(table), 29), 1e-3
    shifts = step * np.eye(len(table))[rows]
    up, down = (
        model.replicate(c, restoration.refit(c)) for c in np.exp([shifts, -shifts])
    )
    # A basis is held to its fitted range, which the two extreme rows can tell.
    tolerance = 3e-2 if name == "poisson" else 1e-5
    assert_allclose(
        (ours[:, rows].T - (up - down) / (2 * step)) / fit.bse.to_numpy(),
        0,
        atol=tolerance,
    )


def test_the_slope_on_a_log_is_that_with_the_basis_as_covariates(table):
    fit = calme.glm(
        "level ~ log(x) + age + male | u", table, undistorted="level", **GIVEN
    )
    v = np.log(table.u.to_numpy())
    basis = NaturalSpline.at_quantiles(v, fit._restoration.df).columns(v).T
    columns = np.column_stack(
        [np.log(table.x), np.ones(len(v)), table.age, table.male, basis]
    )
    theirs = sm.OLS(table.level.to_numpy(), columns).fit().params[0]
    # Equal once the response loses the part of B that the covariates leave.
    rest = sm.OLS(table.level.to_numpy(), columns[:, 1:]).fit().resid
    restored = np.column_stack([np.log(fit.adjusted_data().x), columns[:, 1:4]])
    assert fit.params["log(x)"] == pytest.approx(theirs)
    assert sm.OLS(rest, restored).fit().params[0] == pytest.approx(theirs)


def test_the_basis_is_scipys_natural_spline_and_straight_outside():
    knots = np.array([-1.0, 0.2, 0.21, 0.5, 2.0])
    ours, theirs = (
        NaturalSpline(knots),
        CubicSpline(knots, np.eye(5)[:, 1:], bc_type="natural"),
    )
    v = np.linspace(-6, 7, 131)
    inside = v.clip(-1, 2)
    assert_allclose(ours.slopes(v), theirs(inside, 1).T, atol=1e-9)
    assert_allclose(
        ours.columns(v),
        theirs(inside).T + theirs(inside, 1).T * (v - inside),
        atol=1e-8,
    )


@pytest.mark.parametrize(
    "name", ["logistic", "cox", "response", "both signs", "additive"]
)
@pytest.mark.parametrize("se", ["sandwich", "bootstrap"])
def test_units_and_row_order_do_not_matter(table, name, se):
    formula, options = MODELS[name]
    function = calme.cox if name == "cox" else calme.glm
    units = {
        c: table[c] * k
        for c, k in {"x": 1e6, "u": 1e-4, "level": 1e5, "age": 50, "w": 1e3}.items()
    }
    fits = [
        function(formula, data, survey_weights="w", se=se, n_boot=10, **options)
        for data in (table, table.assign(**units).sample(frac=1, random_state=0))
    ]
    assert_allclose(*(fit.params / fit.bse for fit in fits), rtol=1e-5)


def test_the_fit_is_the_ordinary_one_of_the_restored_data(table):
    terms = "level ~ center(x) * male + poly(signed, 2) + I(x > 1) + age"
    fit = calme.glm(f"{terms} | u + lab", table, **GIVEN)
    restored = fit.adjusted_data()
    assert_allclose(calme.glm(terms, restored).params, fit.params)
    assert_allclose(fit.predict(restored, adjusted=True), fit.predict(adjusted=True))
    assert_allclose(fit.predict(table[:9]), fit.fittedvalues[:9])
    assert (table.x / restored.x).mean() == pytest.approx(1)
    assert (table.level / restored.level).mean() == pytest.approx(1)


@pytest.mark.parametrize(
    "response", ["log(level)", "log10(level)", "sqrt(level)", "I(level / 100)"]
)
def test_a_transformed_response_restores_its_variable(table, response):
    restored = calme.glm(f"{response} ~ x | u", table).adjusted_data()
    assert (table.level / restored.level).mean() == pytest.approx(1)
    again = calme.glm(f"{response} ~ x", restored)
    assert_allclose(again.fittedvalues + again.resid, restored[response])


def test_an_expression_that_is_undistorted_sees_the_observed_values(table):
    fit = calme.glm(
        "y ~ x + log(x) | u", table, family="binomial", undistorted="log(x)"
    )
    columns = pd.DataFrame(
        {"y": table.y, "a": fit.adjusted_data().x, "b": np.log(table.x)}
    )
    assert_allclose(
        fit.params, calme.glm("y ~ a + b", columns, family="binomial").params
    )
    assert_allclose(fit.predict(table[:5]), fit.fittedvalues[:5])
