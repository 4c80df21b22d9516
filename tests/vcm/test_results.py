"""What a `calme.vcm` fit gives its user, and what it refuses."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme


@pytest.fixture(scope="module")
def pigs():
    return calme.datasets.load("dietox").dropna()


def vcm(data, formula="weight ~ feed | start", **options):
    options = {"time": "week", "group": "id", "n_boot": 20, **options}
    return calme.vcm(formula, data, **options)


@pytest.fixture(scope="module")
def fit(pigs):
    return vcm(pigs)


KINDS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "direct"},
        {"formula": "weight ~ feed"},
        {"smoother": "local"},
        {"se": "bootstrap"},
    ],
    ids=str,
)


def test_tables_are_labelled_by_time_and_term(fit):
    for table in (fit.params, fit.raw_params, fit.bse):
        assert table.index.name == "week"
        assert table.index.tolist() == list(range(2, 13))
        assert table.columns.tolist() == ["Intercept", "feed"]
    assert fit.tidy().columns.tolist() == [
        "term", "at", "estimate", "std_error", "conf_low", "conf_high", "band_low",
        "band_high",
    ]  # fmt: skip
    assert_allclose(fit.curves()["std_error"], fit.bse.unstack())
    assert (fit.nobs, fit.ngroups, len(fit.replicates)) == (789, 72, 20)
    assert not any(hasattr(fit, name) for name in ("pvalues", "wald_test", "bins"))


def test_tables_are_copies(fit):
    before = fit.curves()
    for table in (fit.params, fit.raw_params, fit.time_groups, fit.time_bandwidth):
        table.iloc[:] = 0
    pd.testing.assert_frame_equal(fit.curves(), before)


@KINDS
def test_order_ids_units_and_pickling_change_nothing(pigs, options):
    fit = vcm(pigs, **options)
    other = pigs.sample(frac=1, random_state=0).assign(
        id=lambda d: "pig " + (9999 - d.id).astype(str),
        week=lambda d: 2000 + d.week / 52,
        feed=lambda d: d.feed * 1e9,
        start=lambda d: d.start * 1e-9,
    )
    again = pickle.loads(pickle.dumps(vcm(other, **options)))
    units = np.repeat([1, 1e9], 11)[:, None]
    assert_allclose(again.tidy().iloc[:, 2:] * units, fit.tidy().iloc[:, 2:], rtol=1e-6)
    assert_allclose(again.predict(other).sort_index(), fit.fittedvalues, rtol=1e-6)
    assert_allclose(again.unadjusted.bse * [1, 1e9], fit.unadjusted.bse, rtol=1e-6)


@KINDS
def test_a_replicate_does_not_depend_on_those_computed_with_it(pigs, options):
    with joblib.parallel_config(backend="threading"):
        many = vcm(pigs, n_boot=120, n_jobs=2, **options).replicates
    assert_allclose(many[:3], vcm(pigs, n_boot=3, **options).replicates, rtol=1e-9)


def test_unadjusted_is_the_fit_without_the_confounder(pigs, fit):
    plain = vcm(pigs, "weight ~ feed")
    assert_allclose(fit.unadjusted.params, plain.params)
    assert plain.unadjusted is plain
    assert "start" not in fit.unadjusted.summary().as_text()


def test_adjusted_predictions_use_the_curves_alone(fit):
    new = pd.DataFrame({"week": [4.5, np.nan], "feed": [30, 30]}, index=["a", "b"])
    predicted = fit.predict(new, adjusted=True)
    assert predicted["a"] == pytest.approx(fit.curves(4.5)["estimate"] @ [1, 30])
    assert np.isnan(predicted["b"])
    assert fit.predict(new.tail(1).assign(start=25.0)).isna().all()
    assert_allclose(
        fit.predict(adjusted=True), fit.predict(fit.adjusted_data(), adjusted=True)
    )


@pytest.mark.filterwarnings("ignore:The mean of the distorted predictor")
@pytest.mark.parametrize("model", ["I", "II"])
def test_residuals_are_the_errors_under_either_form_of_distortion(model):
    data = calme.simulate.varying(2000, model=model)
    fit = vcm(data, "y ~ x1 + x2 | u", time="time", se="none")
    true = pd.DataFrame(data.attrs["truth"]["params"], data.attrs["truth"]["time"])
    b0, b1, b2 = true.loc[data["time"]].to_numpy().T
    errors = data.y_latent - b0 - b1 * data.x1_latent - b2 * data.x2_latent
    if model == "I":
        errors *= (data.u + 3) ** 2 * 3 / 37
    # The estimates' own error makes this about 0.08, and no adjustment 0.22 or more.
    assert (fit.resid - errors).abs().median() < 0.16 * errors.std()
    assert_allclose(fit.fittedvalues + fit.resid, data["y"])


def test_distortions_are_recovered():
    fit = vcm(calme.simulate.varying(2000), "y ~ x1 + x2 | u", time="time", se="none")
    curves = fit.distortions()
    u = curves.index.to_numpy()
    shapes = [(u + 3) ** 2 * 3 / 37, np.exp(u) / (np.e - 1), (u + 1.5) ** 2 * 12 / 49]
    assert_allclose(curves[["y", "x1", "x2"]].T, shapes, atol=0.07)


def test_prediction_outside_the_fitted_times_warns_and_uses_the_end(fit):
    new = pd.DataFrame({"week": [12, 30], "feed": 150, "start": 25})
    with pytest.warns(calme.CalmeWarning, match="In 1 row, 'week' lies outside"):
        first, second = fit.predict(new)
    assert first == second


@pytest.mark.parametrize("at", [1, [3, np.nan], [], "soon", [[3, 4]]], ids=str)
def test_curves_are_not_extrapolated(fit, at):
    with pytest.raises(calme.CalmeError, match="range of the data, 2 to 12"):
        fit.curves(at)


def test_summary_shows_each_curve_beside_the_unadjusted_one(fit):
    text = fit.summary().as_text()
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 88
    assert f"bandwidth {fit.bandwidth:.3g}, by rule" in text
    assert "11 values of week, from 2 to 12, with 69 to 72 subjects each" in text
    row = text.split("feed (distorted)")[1].splitlines()[4].split()
    expected = [*fit.curves(4).iloc[1, 1:], fit.unadjusted.params.loc[4, "feed"]]
    assert_allclose([float(cell) for cell in row], expected, atol=1e-3)


def test_compare_lines_up_fits_whose_times_differ(fit):
    growth = vcm(calme.datasets.load("dietox"), "weight ~ 1 | start", se="none")
    lines = calme.compare({"Feed": fit, "Growth": growth}).as_text().splitlines()
    rows = [line for line in lines if line.startswith("Intercept at week = ")]
    assert len(rows) == 6
    assert all(len(row.split()) == 8 for row in rows)


def test_without_a_bootstrap_there_are_no_limits(pigs):
    fit = vcm(pigs, se="none")
    assert fit.curves().iloc[:, 3:].isna().all(axis=None)
    assert "2.5%" not in fit.summary().as_text()
    assert not fit.plot().axes[0].collections
    with pytest.raises(AttributeError, match="se='bootstrap'"):
        _ = fit.bse


def test_plot_draws_raw_points_both_curves_and_the_limits(fit):
    (panel,) = fit.plot(term="feed").axes
    raw, curve, unadjusted = (line.get_ydata() for line in panel.lines)
    assert_allclose(raw, fit.raw_params["feed"])
    assert curve[0] == pytest.approx(fit.params["feed"].iloc[0])
    assert unadjusted[-1] == pytest.approx(fit.unadjusted.params["feed"].iloc[-1])
    assert len(panel.collections) == 2
    assert fit.plot("distortions").axes[0].get_xlabel() == "start"
    assert fit.plot("residuals").axes[0].get_ylabel() == "Residual"
    assert fit.plot("quantiles").axes[0].get_ylabel() == "Standardised residual"


def test_times_merge_from_the_left_by_distinct_subjects():
    visits = {
        1: [1, 2],
        2: [1, 2],
        3: [3],
        4: [1, 2, 3],
        5: [1, 2, 3],
        6: [3, 2, 1],
        9: [1],
    }
    data = pd.DataFrame(
        [(time, id) for time, ids in visits.items() for id in ids],
        columns=["week", "id"],
    ).assign(weight=lambda d: np.sin(np.arange(len(d))))
    with pytest.warns(calme.CalmeWarning, match="only 3 subjects"):
        fit = vcm(data, "weight ~ 1", min_subjects=3, se="none")
    assert fit.time_groups.reset_index().to_numpy().tolist() == [
        [1.8, 1, 3, 3, 5], [4, 4, 4, 3, 3], [5, 5, 5, 3, 3], [6.75, 6, 9, 3, 4],
    ]  # fmt: skip
    assert "7 values of 'week' were merged into 4 groups" in fit.notes[0]


def test_irregular_times_make_at_most_a_hundred_groups():
    data = calme.simulate.varying(1000)
    data["time"] += np.random.default_rng(0).uniform(0, 0.01, len(data))
    groups = vcm(data, "y ~ x1", time="time", se="none").time_groups
    assert 90 < len(groups) <= 100
    assert groups["rows"].sum() == len(data)
    with pytest.raises(calme.DataError, match="Remove min_subjects=0"):
        vcm(data, "y ~ x1", time="time", min_subjects=0)


@KINDS
def test_a_time_without_a_raw_estimate_is_filled_in_with_a_warning(pigs, options):
    data = pigs.assign(feed=pigs.feed.where(pigs.week != 6, 50))
    with pytest.warns(calme.CalmeWarning, match="no raw estimate at week = 6, where"):
        fit = vcm(data, **options)
    assert fit.raw_params.isna().any(axis=1).tolist() == [t == 6 for t in range(2, 13)]
    without = vcm(data[data.week != 6], **options)
    assert_allclose(fit.params.loc[6], without.curves(6)["estimate"])
    assert np.isfinite(fit.resid).all()


def test_singular_windows_are_reported_and_the_safeguards_prevent_them(pigs):
    with pytest.warns(calme.CalmeWarning) as caught:
        fit = vcm(pigs, bandwidth=1, safeguards=False)
    windows, resamples = (str(warning.message) for warning in caught)
    assert "of 789 windows of 'start' are singular" in windows
    assert "20 of 20 resamples have a singular fit" in resamples
    assert np.isfinite(fit.tidy().iloc[:, 1:]).all(axis=None)
    assert not vcm(pigs, bandwidth=1).notes


def test_a_rare_level_is_reported_when_resamples_lack_it(pigs):
    data = pigs.assign(rare=pigs.id == 4601)
    with pytest.warns(calme.CalmeWarning, match="resamples have a singular fit"):
        vcm(data, "weight ~ feed + rare", se="bootstrap")
    with pytest.warns(calme.CalmeWarning, match="'rare' rests on about 1 subject,"):
        vcm(data, "weight ~ feed + rare")


def test_a_mean_that_crosses_zero_is_a_warning_unless_undistorted(pigs):
    data = pigs.assign(feed=pigs.feed - 60)
    with pytest.warns(calme.CalmeWarning, match="crosses zero between week = 6 and 7"):
        vcm(data)
    assert not vcm(data, undistorted="feed").notes


def test_a_categorical_confounder_needs_the_direct_method(pigs):
    with pytest.raises(calme.DataError, match="'cu' is categorical.*method='direct'"):
        vcm(pigs, "weight ~ feed | cu")
    curves = vcm(pigs, "weight ~ feed | cu", method="direct").distortions()
    assert curves.index.tolist() == ["Cu000", "Cu035", "Cu175"]


def test_time_bandwidths_may_be_given_by_term(pigs):
    fit = vcm(pigs, time_bandwidth={"feed": 5, "Intercept": 3}, se="none")
    assert fit.time_bandwidth.tolist() == [3, 5]
    again = vcm(pigs, time_bandwidth=fit.time_bandwidth, se="none")
    assert_allclose(again.params, fit.params)


@pytest.mark.parametrize("width", [1e-300, 1e300])
def test_extreme_bandwidths_give_finite_fits(pigs, width):
    fit = vcm(pigs, bandwidth=width, time_bandwidth=width)
    assert np.isfinite(fit.curves([2, 2.5, 12]).iloc[:, 1:]).all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[d.week < 4], "'week' has 2 values, and a curve needs 3"),
        (lambda d: d[d.id < 4700], "Too few subjects or times: with . subjects"),
        (
            lambda d: d.assign(feed=d.week),
            "at 0 of the 11 times.*constant or collinear",
        ),
        (lambda d: d.assign(start=d.week), "the confounder is constant"),
        (lambda d: d.assign(week=d.cu), "The time 'week' must hold numbers"),
        (lambda d: d.assign(week=1), "The time 'week' is constant"),
        (lambda d: d.assign(feed=d.feed - d.feed.mean()), "has mean zero"),
        (
            lambda d: d.assign(
                feed=d.feed - d.groupby("week").feed.transform("mean") * (d.week == 3)
            ),
            "is zero at week = 3",
        ),
    ],
)
def test_data_that_cannot_support_the_model_are_refused(pigs, change, message):
    with pytest.raises(calme.DataError, match=message):
        vcm(change(pigs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": None}, "needs group="),
        ({"bins": 5}, "bins= does not apply"),
        ({"method": "bins"}, "method= must be 'local' or 'direct'"),
        ({"se": "wild"}, "se= must be"),
        ({"se": "sandwich", "time_bandwidth": 3}, "se='sandwich' is for the spline"),
        ({"smoother": "loess"}, "smoother= must be 'spline' or 'local'"),
        ({"smoother": "spline", "time_bandwidth": 3}, "time_bandwidth= does not apply"),
        ({"bandwidth": 0}, "bandwidth= must be a positive"),
        ({"time_bandwidth": [1, 2, 3]}, "one for each of 'Intercept' and 'feed'"),
        ({"time_bandwidth": {"feed": 2}}, "one for each of"),
        ({"time_bandwidth": "cv"}, "time_bandwidth= must be a positive"),
        ({"min_subjects": -1}, "min_subjects= must be"),
        ({"safeguards": "no"}, "safeguards= must be"),
        ({"formula": "weight ~ feed", "bandwidth": 1}, "bandwidth= does not apply"),
        ({"formula": "weight ~ feed + (1 | id)"}, "takes no random part"),
        ({"formula": "weight ~ feed + week"}, "The time 'week' is also a predictor"),
        ({"formula": "weight ~ feed | week"}, "both the time and the confounder"),
    ],
)
def test_bad_options_are_named(pigs, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        vcm(pigs, **options)
