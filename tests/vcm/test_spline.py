"""The spline of `calme.vcm` and its covariance, against other routes to the same numbers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import calme
from calme._vcm import posterior
from validation.designs import vcm as designs

pytestmark = pytest.mark.filterwarnings("ignore:.*is oversmoothed")

TIMES = np.array([0, 0.1, 0.15, 0.4, 0.6, 0.9, 1])


def vcm(data, formula="y ~ x | u", **options):
    return calme.vcm(formula, data, time="t", group="id", **options)


def roughness_matrix(times):
    """∫f''² of the natural spline through some heights, by Simpson's rule: it is exact."""
    spline = interpolate.CubicSpline(times, np.eye(len(times)), bc_type="natural")
    points = [times[:-1], (times[:-1] + times[1:]) / 2, times[1:]]
    return sum(
        (spline(at, 2).T * np.diff(times) * weight / 6) @ spline(at, 2)
        for at, weight in zip(points, (1, 4, 1), strict=True)
    )


def fix_roughness(monkeypatch, values):
    """Replace the grid of τ by ``values``, with equal weights."""
    grid = np.log(values), np.full(len(values), 1 / len(values))
    monkeypatch.setattr(posterior, "_weighted_grid", lambda *_: grid)


def test_one_roughness_gives_scipys_smoothing_spline(monkeypatch):
    fix_roughness(monkeypatch, [30])
    variances, y = np.linspace(0.01, 0.05, 7), np.sin(5 * TIMES)
    found = posterior.spline_posterior(TIMES, y, np.diag(variances))
    expected = interpolate.make_smoothing_spline(TIMES, y, 1 / variances, lam=1 / 30)
    assert_allclose(found.matrix @ y, expected(TIMES), atol=1e-9)


def test_the_average_over_penalties_is_that_of_the_penalised_normal_equations():
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.1, 0.3, 7)
    covariance = np.outer(sd, sd) * (0.4 + 0.6 * np.eye(7))
    y = 0.5 * np.sin(5 * TIMES) + sd * rng.normal(size=7)
    precision, penalty = np.linalg.inv(covariance), roughness_matrix(TIMES)
    smoothest = np.sort(np.linalg.eigvals(covariance @ penalty).real)[2]
    fits = []
    for tau in 0.1 * smoothest * np.exp(np.arange(0, 30, 0.25)):
        spread = np.linalg.inv(precision + penalty / tau)
        mean = spread @ precision @ y
        deviance = y @ precision @ (y - mean) - np.linalg.slogdet(spread)[1]
        fits.append((np.exp(-deviance / 2) * tau**-2.5, mean, spread))
    weights, means, spreads = map(np.array, zip(*fits, strict=True))
    expected = np.average(spreads, 0, weights) + np.cov(
        means.T, aweights=weights, ddof=0
    )

    found = posterior.spline_posterior(TIMES, y, covariance)
    assert_allclose(found.matrix @ y, np.average(means, 0, weights), atol=1e-6)
    total = found.matrix @ covariance @ found.matrix.T + found.bias
    assert_allclose(total, expected, atol=1e-6)


def test_between_and_beyond_knots_the_variance_is_that_of_the_prior_given_them():
    data = designs.latent(np.random.default_rng(0), 50, TIMES)
    spline = vcm(data, "y ~ x")._steps.smoother
    for time in (0.3, 0.8, 1.2):
        knots = np.sort(np.append(TIMES, time))
        (precision,) = np.diag(roughness_matrix(knots))[knots == time]
        at = np.array([time])
        assert_allclose(spline.unseen(at, at)[:, 0], spline.roughness / precision)


def test_at_the_visits_and_between_them_the_errors_allow_for_smoothing():
    rng = np.random.default_rng(0)
    fit = vcm(designs.latent(rng, 5000, 5), "y ~ x")
    at_visit, between = fit.curves([0.25, 0.375]).query("term == 'x'")["std_error"]
    assert between > 3 * at_visit
    fit = vcm(designs.latent(rng, 40, 20), "y ~ x")
    matrix = fit._steps.smoother.at_knots[1]
    sampling = np.diag(matrix @ fit._steps.covariance.by_term[1] @ matrix.T)
    assert (fit.bse["x"] ** 2 / sampling).mean() > 1.05


def test_the_sandwich_of_least_squares_is_statsmodels():
    data = designs.missed_visits(np.random.default_rng(0))
    matrix = vcm(data, "y ~ x")._steps.covariance.matrix
    fits = [smf.ols("y ~ x", part).fit(cov_type="HC2") for _, part in data.groupby("t")]
    for j, fit in enumerate(fits):
        assert_allclose(matrix[:, j, :, j], fit.cov_params())
    # Across times, statsmodels makes no allowance for leverage, which is about 2%.
    clustered = smf.ols("y ~ 0 + C(t) + C(t):x", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    unit = np.outer(clustered.bse, clustered.bse)
    assert_allclose(
        matrix.reshape(16, 16) / unit, clustered.cov_params() / unit, atol=0.1
    )


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_leverage_does_not_hide_the_correlation_of_times_with_different_subjects():
    """Each subject is seen at 2 of 8 times, and has the same error at both."""
    rng, found, true = np.random.default_rng(0), 0, 0
    for _ in range(40):
        data = designs.latent(rng, 32, np.arange(32)[:, None] % 8 + [[0, 0]])
        data["t"] = (data["t"] + data.index % 2 * (1 + data["id"] // 8)) % 8
        data["y"] = designs.per_subject(data, rng.normal(size=32))
        data["z"] = rng.normal(size=64)
        data["x"] -= 3
        covariance = vcm(data, "y ~ x + z", min_subjects=0, se="none")._steps.covariance
        weights = np.zeros((8, 32))
        for time, part in data.groupby("t"):
            x = np.column_stack([np.ones(8), part["x"], part["z"]])
            weights[int(time), part["id"]] = np.linalg.pinv(x)[0]
        found += np.triu(covariance.by_term[0], 1).sum()
        true += np.triu(weights @ weights.T, 1).sum()
    assert found / true == pytest.approx(1, abs=0.25)


def steep(rng, n):
    """Strong distortions and small errors: most of the variance is the adjustment's."""
    table = designs.latent(rng, n, 3)
    u = designs.per_subject(table, rng.uniform(2, 6, n))
    z = u / 2 + rng.normal(0, 0.5, len(u))
    y = table["y"] - 0.7 * table["e"] + z
    return table.assign(
        u=u, z=z, y=y * u / 4, x=table["x"] * (8 - u) / 4, batch=u.round()
    )


@pytest.mark.parametrize(
    ("formula", "method", "tolerance"),
    [
        ("y ~ x + z | u", "local", 0.15),
        ("y ~ x + z | u", "direct", 0.15),
        ("y ~ x + z | C(batch)", "direct", 0.04),
    ],
)
def test_the_sandwich_is_that_of_numerical_derivatives(formula, method, tolerance):
    """They leave out leverage, which is largest in the local windows."""
    data = steep(np.random.default_rng(0), 300)
    fit = vcm(data, formula, undistorted="z", method=method)
    statistics = fit._resampler._statistics(1 + 0.01 * np.eye(301, 300))[:, :-1]
    influences = (statistics[:-1] - statistics[-1]) / 0.01
    expected = influences.T @ influences
    unit = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    found = fit._steps.covariance.matrix.reshape(expected.shape)
    assert np.abs((found - expected) / unit).mean() < tolerance / 3
    assert_allclose(np.sqrt(np.diag(found / unit)), 1, atol=tolerance)


def test_the_bootstrap_gives_the_same_curves_and_similar_errors():
    data = designs.cohort(np.random.default_rng(0))
    sandwich, resampled = vcm(data), vcm(data, se="bootstrap", n_boot=300)
    assert_allclose(resampled.params, sandwich.params)
    assert not np.allclose(resampled.bse, sandwich.bse)
    assert_allclose(resampled.bse, sandwich.bse, rtol=0.2)  # the SD's own error is 4%


def test_a_mean_at_each_time_has_the_t_interval():
    data = designs.latent(np.random.default_rng(0), 25, 4)
    data["y"] += 1e4 * np.sin(20 * data["t"])  # so rough that nothing is smoothed
    fit = vcm(data, "y ~ 1")
    tests = [stats.ttest_1samp(y, 0) for _, y in data.groupby("t")["y"]]
    limits = fit.curves(alpha=0.1)[["conf_low", "conf_high"]]
    assert_allclose(limits, [t.confidence_interval(0.9) for t in tests], atol=1e-3)
    assert_allclose(fit.df, 24, rtol=1e-3)
    assert_allclose(fit.edf, 4, rtol=1e-3)


def test_the_band_holds_draws_from_the_curves_covariance():
    rng = np.random.default_rng(0)
    fit = vcm(designs.latent(rng, 2000, 12), "y ~ x")
    grid, limits = np.linspace(0, 1, 100), fit._limits
    pairs = np.repeat(grid, 100), np.tile(grid, 100)
    covariances = limits._covariance(limits._at_knots, *pairs).reshape(2, 100, 100)
    curves = fit.curves(grid, alpha=0.1)
    halves = (curves["band_high"] - curves["estimate"]).to_numpy().reshape(2, 100)
    for covariance, half in zip(covariances, halves, strict=True):
        draws = rng.multivariate_normal(0 * grid, covariance, 4000, method="eigh")
        assert 0.885 < (np.abs(draws) < half).all(axis=1).mean() < 0.95


@pytest.mark.parametrize(
    ("times", "slope"),
    [(6, designs.wave), (designs.UNEVEN, designs.plateau), (20, designs.wave)],
    ids=["few", "uneven", "many"],
)
def test_the_curve_is_as_good_as_the_better_of_raw_and_local_and_is_covered(
    times, slope
):
    rng, rows = np.random.default_rng(0), []
    for _ in range(25):
        data = designs.latent(rng, 80, times, slope=slope)
        fit = vcm(data, "y ~ x")
        local = vcm(data, "y ~ x", smoother="local", se="none")
        true, curve = (
            slope(fit.params.index.to_numpy()),
            fit.curves().query("term == 'x'"),
        )
        tables = {"spline": fit.params, "raw": fit.raw_params, "local": local.params}
        rows.append(
            {name: ((table["x"] - true) ** 2).mean() for name, table in tables.items()}
            | {"covered": ((curve.conf_low < true) & (true < curve.conf_high)).mean()}
        )
    means = pd.DataFrame(rows).mean()
    assert means["spline"] < 1.2 * min(means["raw"], means["local"])
    assert means["covered"] > 0.87  # three Monte Carlo errors below 0.94


def test_replicates_are_drawn_once_when_asked_for_and_nothing_else_needs_a_seed(
    monkeypatch,
):
    data = designs.cohort(np.random.default_rng(0), 60)
    eager = vcm(data, se="bootstrap", n_boot=30, seed=4)
    with monkeypatch.context() as patch:
        patch.delattr("calme._vcm.resampling.resample_subjects")
        fit, other = vcm(data, n_boot=30, seed=4), vcm(data, n_boot=0)
        assert fit.summary().as_text() == other.summary().as_text()
    pd.testing.assert_frame_equal(fit.replicates, eager.replicates)
    assert fit._bootstrap() is fit._bootstrap()
    with pytest.raises(calme.CalmeError, match="n_boot=0"):
        _ = other.replicates


def test_the_equivalent_bandwidth_smooths_as_much_as_the_spline():
    data = designs.latent(np.random.default_rng(0), 100, 25)
    fit = vcm(data, "y ~ x")
    local = vcm(data, "y ~ x", time_bandwidth=fit.time_bandwidth, se="none")
    assert_allclose(local.edf, fit.edf, rtol=0.1)


def test_a_change_from_baseline_has_a_curve_that_starts_at_zero():
    data = designs.cohort(np.random.default_rng(0))
    data["y"] -= data.groupby("id")["y"].transform("first")
    fit = vcm(data)
    assert_allclose(fit.params.loc[0], 0, atol=1e-6)
    assert (abs(fit.params - fit.raw_params)[1:] < 3 * fit.bse[1:]).all(axis=None)
    assert fit.bse[1:].min(axis=None) > 0.03


def test_the_direct_method_with_nothing_to_restore_is_least_squares():
    data = designs.cohort(np.random.default_rng(0))
    fit = vcm(data, method="direct", undistorted=["y", "x"])
    assert_allclose(fit.bse, vcm(data, "y ~ x").bse)
