"""The calibration on its own: its formulas, and its influences against derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from calme._calibration.fitting import calibrate
from calme._calibration.prediction import calibrate_new
from calme._calibration.rescaling import rescale
from calme._core import entry
from calme._core.design.build import build_design
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._core.inference.stacking import chained_replicates, stacked_influence
from calme._core.messages import Notes
from calme._core.outcomes.glm import GlmProblem


def calibrated(formula, data, **options):
    table, scope = entry.open_data(data)
    design = build_design(parse_formula(formula), table, scope, **options)
    return calibrate(design, Notes().quiet_copy())


def visits(subjects=60, sizes=(4,)):
    """Two true values that vary between and within subjects, and readings of them."""
    rng = np.random.default_rng(0)
    i = np.repeat(np.arange(subjects), rng.choice(sizes, subjects))
    rows = len(i)
    z = rng.normal(size=rows)
    x = rng.normal(size=subjects)[i] + rng.normal(size=rows) + 0.5 * z
    v = rng.normal(size=subjects)[i] + rng.normal(size=rows) + 0.3 * x
    sd = rng.uniform(0.2, 0.8, rows)
    table = {"id": i, "z": z, "sd": sd, "v": v + sd * rng.normal(size=rows)}
    table |= {f"w{k}": x + rng.normal(0, 0.5, rows) for k in (1, 2, 3)}
    table["w2"][rng.random(rows) < 0.4] = table["w3"][rng.random(rows) < 0.6] = np.nan
    table["base"] = rng.normal(0, 2, subjects)[i]
    table["y"] = rng.binomial(1, expit(0.7 * x - 0.3 * v + z))
    table["weight"] = rng.uniform(0.5, 2, rows)
    return pd.DataFrame(table)


def test_rows_shrink_to_the_regression_on_the_other_covariates():
    data = visits()
    ols = sm.OLS(data["w1"], sm.add_constant(data["z"])).fit()
    expected = ols.fittedvalues + (1 - 0.25 / ols.scale) * ols.resid
    assert_allclose(calibrated("y ~ me(w1, sd=0.5) + z", data).by_row()["w1"], expected)


def test_each_row_is_shrunk_by_its_own_number_of_readings():
    data = visits()
    readings = data[["w1", "w2", "w3"]]
    mean, number = readings.mean(axis=1), readings.count(axis=1)
    error = (readings.var(axis=1) * (number - 1)).sum() / (number - 1).sum()
    true = mean.var() - (error / number).mean()
    expected = mean.mean() + true / (true + error / number) * (mean - mean.mean())
    assert_allclose(calibrated("y ~ me(w1, w2, w3)", data).by_row()["w1"], expected)


def test_visits_shrink_at_two_levels():
    data = visits()
    w, means = data["w1"], data.groupby("id")["w1"].transform("mean")
    within = ((w - means) ** 2).sum() / (len(data) - 60)
    of_means = data.groupby("id")["w1"].mean().var()
    expected = w.mean() + (1 - 0.25 / within) * (w - means)
    expected += (1 - 0.25 / 4 / of_means) * (means - w.mean())
    ours = calibrated("y ~ me(w1, sd=0.5) + (1 | id)", data).by_row()["w1"]
    assert_allclose(ours, expected)


def test_a_baseline_reading_counts_once():
    data = visits()
    first = data.groupby("id")["base"].first()
    expected = first.mean() + (1 - 1 / first.var()) * (data["base"] - first.mean())
    ours = calibrated("y ~ me(base, sd=1) + (1 | id)", data).by_row()["base"]
    assert_allclose(ours, expected, atol=1e-7)


FORMULAS = [
    "y ~ me(w1, w2, w3) + me(v, sd=sd) + z",
    "y ~ me(w1, w2, w3) + me(v, sd=sd) + me(base, sd=1) + z + (1 | id)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_subjects_influence_is_the_derivative_in_its_log_weight(formula):
    data = visits(sizes=(1, 2, 5))
    data["weight"] = data.groupby("id")["weight"].transform("first")
    calibration = calibrated(formula.replace("sd=sd", "sd=0.5"), data, weights="weight")
    fit, groups = calibration.shrinkage, calibration.observed.sample.groups
    for k in range(0, len(groups), 17):
        step = 1e-6 * (groups.codes == k)
        up, down = (fit.equations.solve(fit.weights * np.exp(s)) for s in (step, -step))
        for field in ("slopes", "error", "within", "between"):
            numerical = (getattr(up, field) - getattr(down, field)) / 2e-6
            ours = getattr(fit.influences, field)[..., groups.codes == k].sum(axis=-1)
            assert_allclose(ours, numerical, atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_stacked_and_rescaled_influences_are_derivatives(family):
    calibration = calibrated(
        "y ~ me(w1, w2, w3) * z + me(v, sd=sd)", visits(), family=read_family(family)
    )
    design = calibration.design
    outcome = GlmProblem.of(
        design.family,
        design.fixed.values,
        design.y,
        design.prior_weights,
        design.offset,
    ).fit()
    rescaling = rescale(calibration, outcome.coefficients, Notes())
    moves = stacked_influence(outcome.scores(), calibration.dependences())
    ours = rescaling.influences(outcome.coefficients, moves)[:, ::40]
    steps = 1e-4 * np.eye(len(design.y))[::40]
    up, down = (
        chained_replicates(
            calibration, rescaling.wrap(outcome), design.sample.groups, np.exp(s)
        )
        for s in (steps, -steps)
    )
    assert_allclose(ours.T, (up - down) / 2e-4, atol=1e-6)


@pytest.mark.parametrize(("link", "flattening"), [("Probit", 1), ("Log", 0)])
def test_the_rescaling_of_links_that_have_an_exact_one(link, flattening):
    family = read_family(sm.families.Binomial(getattr(sm.families.links, link)()))
    calibration = calibrated("y ~ me(w1, sd=0.5)", visits(), family=family)
    plain = np.array([-2.5, 0.3])
    variance = 0.3**2 * 0.25 * calibration.shrinkage.reliability[0]
    expected = (
        plain / np.sqrt(1 - variance) if flattening else plain - [variance / 2, 0]
    )
    assert_allclose(
        rescale(calibration, plain, Notes()).estimates(plain), expected, 1e-5
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_fitted_rows_as_new_data_get_the_same_values(formula):
    data = visits(sizes=(1, 2, 5))
    calibration = calibrated(formula, data)
    new = data.sample(frac=1, random_state=0)
    frame, values = calibrate_new(calibration, new)
    for variable, column in values.items():
        expected = calibration.by_row()[variable.label].loc[new.index]
        assert_allclose(frame.sample.in_place(column), expected, atol=1e-9)


@pytest.mark.parametrize("formula", FORMULAS)
def test_units_origins_and_row_order_change_nothing(formula):
    data = visits(sizes=(1, 2, 5))
    moved = data.assign(
        v=1e-6 * data["v"], sd=1e-6 * data["sd"], z=2e3 + 1e3 * data["z"]
    )
    ours = (
        calibrated(formula, moved.sample(frac=1, random_state=0)).by_row().sort_index()
    )
    ours["v"] *= 1e6
    assert_allclose(ours, calibrated(formula, data).by_row(), atol=1e-7)


def test_rounding_error_in_subjects_means_is_no_covariate():
    data = visits().assign(time=np.tile([-0.3, -0.1, 0.1, 0.3], 60))
    calibration = calibrated("y ~ me(w1, sd=0.5) + time + (1 | id)", data)
    assert len(calibration.shrinkage.equations.covariates) == 2
