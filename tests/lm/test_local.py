import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme
from calme._core.numerics.groups import Groups
from calme._distortion.column_map import ColumnMap
from calme._distortion.confounded import Confounded
from calme._distortion.local_linear import LocalLinear


@pytest.fixture(scope="module")
def diabetes():
    return calme.datasets.load("diabetes")


def local(data, formula="glu ~ bp + age + C(sex) | bmi", **options):
    options = {"undistorted": "age", "n_boot": 10, **options}
    return calme.lm(formula, data, method="local", **options)


def test_estimates_bandwidth_and_fitted_values_match_r(diabetes, reference):
    expected, fit = reference("varying.json")["lm"], local(diabetes)
    assert_allclose(fit.params, expected["beta"], rtol=1e-8)
    assert_allclose(fit.fittedvalues[:10], expected["fitted"], rtol=1e-8)
    assert f"bandwidth {expected['h']:.3g}, by GCV" in fit.summary().as_text()


@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_narrow_windows_are_widened_as_in_r(diabetes, reference):
    fit = local(diabetes, bandwidth=1)
    assert_allclose(fit.params, reference("varying.json")["lm"]["narrow"], rtol=1e-8)


def as_arrays(diabetes):
    n = len(diabetes)
    x = np.column_stack([np.ones(n), diabetes.bp, diabetes.age, diabetes.sex == 2])
    return Confounded(
        y=diabetes.glu.to_numpy(float),
        x=x,
        z=np.empty((n, 0)),
        u=diabetes.bmi.to_numpy(),
        groups=Groups.of_one(n),
        distorted=x[:, [1]],
        x_map=ColumnMap(1.0 * (np.arange(4)[:, None] == 1)),
        z_map=ColumnMap(np.empty((0, 1))),
        response_distorted=True,
        levels=None,
    )


def test_a_resample_widens_by_distinct_rows_and_keeps_the_penalty(diabetes, reference):
    sample = LocalLinear.of(
        as_arrays(diabetes), np.arange(len(diabetes)), safeguards=True
    )
    found, _ = sample.replicate(1.0, (sample.rows % 3.0)[None])
    assert_allclose(found[0], reference("varying.json")["lm"]["resampled"], rtol=1e-8)


@pytest.mark.parametrize("safeguards", [True, False])
def test_variance_factors_are_the_squared_derivatives(diabetes, safeguards):
    data = as_arrays(diabetes.head(30))

    def fit(y):
        return LocalLinear.of(
            replace(data, y=y), np.arange(30), safeguards=safeguards
        ).fit(2)

    base = fit(data.y)
    slopes = [
        fit(data.y + step).coefficients - base.coefficients for step in np.eye(30)
    ]
    assert_allclose(base.variance_factors, np.square(slopes).sum(axis=0), rtol=1e-5)
    assert bool(base.undetermined) != safeguards


def test_it_recovers_the_latent_coefficients_in_linear_memory():
    data = calme.simulate.partial(30_000)
    tracemalloc.start()
    fit = local(data, "y ~ x1 + x2 + z | u", undistorted="z", bandwidth=0.3, n_boot=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    truth = pd.Series(data.attrs["truth"]["params"])
    assert_allclose(fit.params, truth, atol=0.03)
    assert (fit.unadjusted.params - truth).abs().max() > 0.1
    assert peak < 150e6


def test_a_product_of_distorted_predictors_is_recovered():
    rng = np.random.default_rng(0)
    u, (a, b) = rng.uniform(0.4, 1.6, 20_000), rng.normal(2, 1, (2, 20_000))
    y = 1 + a + b + 2 * a * b + rng.normal(0, 0.3, len(u))
    data = {"y": y * (1 + u) / 2, "a": a * u, "b": b * u, "u": u}
    fit = local(data, "y ~ a * b | u", undistorted=None, bandwidth=0.05, n_boot=2)
    # The other terms are at a = b = 0, two SDs from the data, and so are noisier.
    assert (np.abs(fit.params - [1, 1, 1, 2]) < [0.2, 0.1, 0.1, 0.05]).all()


def test_bootstrap_errors_match_the_spread_over_data_sets():
    def fit(seed):
        data = calme.simulate.partial(200, seed=seed)
        return local(data, "y ~ x1 + x2 + z | u", undistorted="z", n_boot=20)

    fits = [fit(seed) for seed in range(50)]
    spread = np.std([f.params for f in fits], axis=0, ddof=1)
    assert_allclose(np.mean([f.bse for f in fits], axis=0), spread, rtol=0.3)


def test_order_units_and_pickling_change_nothing(diabetes):
    fit = local(diabetes)
    other = diabetes.sample(frac=1, random_state=0).assign(
        bmi=lambda d: d.bmi * 1e6 + 1e9, bp=lambda d: d.bp * 1e-8
    )
    again = pickle.loads(pickle.dumps(local(other)))
    assert_allclose(again.params * [1, 1e-8, 1, 1], fit.params, rtol=1e-7)
    assert_allclose(again.bse * [1, 1e-8, 1, 1], fit.bse, rtol=1e-7)
    assert_allclose(again.predict(other).sort_index(), fit.fittedvalues, rtol=1e-7)


def test_a_rare_level_makes_singular_windows_and_a_warning(diabetes):
    data = diabetes.assign(sex=1 + (diabetes.bmi < 22))
    with pytest.warns(calme.CalmeWarning, match="windows of 'bmi' are singular"):
        fit = local(data)
    assert np.isfinite(fit.tidy().iloc[:, 1:]).all(axis=None)


def test_a_confounder_with_two_values_gives_the_average_of_two_fits(diabetes):
    fit = local(diabetes, "glu ~ age | sex")
    parts = [
        calme.lm("glu ~ age", part).params * len(part)
        for _, part in diabetes.groupby("sex")
    ]
    assert_allclose(fit.params, sum(parts) / len(diabetes))
    assert any("singular only in their slopes" in note for note in fit.notes)


def test_a_categorical_confounder_is_refused(diabetes):
    with pytest.raises(calme.DataError, match="'C.sex.' is categorical.*method='bins'"):
        local(diabetes, "glu ~ bp + age | C(sex)")


def test_too_few_rows_are_refused(diabetes):
    with pytest.raises(calme.DataError, match="Too few rows for method='local'"):
        local(diabetes.head(6), "glu ~ bp + age | bmi")
