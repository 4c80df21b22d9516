"""me() through `lm`, `glm` and `cox`: estimates, predictions, errors and warnings."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calme
from validation.designs import measurement_error as designs

KNOWN, REPLICATES = "y ~ me(w, sd=0.6) + z", "y ~ me(w, w2) + z"


def study(*args, **design):
    return designs.study(np.random.default_rng(0), *args, **design)


def test_a_known_sd_gives_the_method_of_moments():
    data = study()
    cov = data[["w", "z", "y"]].cov().to_numpy()
    # The readings' residual variance has one degree of freedom less than the others.
    error = np.diag([0.36 * 498 / 499, 0])
    fit = calme.lm(KNOWN, data)
    assert_allclose(fit.params[1:], np.linalg.solve(cov[:2, :2] - error, cov[:2, 2]))
    assert_allclose(fit.unadjusted.params, calme.lm("y ~ w + z", data).params)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_part_of_the_rows_repeated_recovers_every_coefficient(family):
    slope = 0.5 if family == "poisson" else 1.5
    fit = calme.glm(
        REPLICATES, study(20_000, family, slope=slope, level=-1), family=family
    )
    truth = [-1, slope, 0.5]
    assert (abs(fit.params - truth) < 4 * fit.bse).all()
    assert (abs(fit.unadjusted.params - truth) > 4 * fit.bse)[1:].all()


def test_a_rare_event_is_not_rescaled_as_a_common_one():
    data = study(100_000, "binomial", slope=2, level=-5)
    fit = calme.glm(KNOWN, data, family="binomial")
    assert fit.params["w"] == pytest.approx(2, abs=0.15)


def test_the_sandwich_includes_the_error_of_the_calibration():
    data = study(1000, slope=3, repeated=0.1)
    fit, resampled = (calme.lm(REPLICATES, data, se=se) for se in (None, "bootstrap"))
    assert_allclose(fit.bse, resampled.bse, rtol=0.2)
    fixed = calme.lm("y ~ w + z", data.assign(w=fit.calibrated["w"]))
    assert fit.bse["w"] > 1.4 * fixed.bse["w"]


def test_strata_and_offsets_are_covariates_of_the_calibration():
    data = designs.in_strata(np.random.default_rng(0))
    expected = calme.lm(
        "time ~ me(w, sd=0.6) + C(site)", data, se="sandwich"
    ).calibrated
    fit = calme.cox("Surv(time, event) ~ me(w, sd=0.6) + strata(site)", data)
    assert_allclose(fit.calibrated, expected)
    data = study()
    with_offset = calme.lm("y ~ me(w, sd=0.6) + offset(z)", data)
    assert_allclose(with_offset.calibrated, calme.lm(KNOWN, data).calibrated)


def test_a_reading_without_error_is_kept():
    data = study().assign(sd=np.tile([0, 0.6], 250))
    data["w"] = data["w"].where(data["sd"] > 0, data["x"])
    calibrated = calme.lm("y ~ me(w, sd=sd) + z", data).calibrated["w"]
    assert_allclose(calibrated[::2], data["x"][::2])
    assert calibrated[1::2].std() < data["w"][1::2].std()


def test_predictions_from_readings_and_from_true_values():
    data = study(5000)
    fit = pickle.loads(pickle.dumps(calme.lm(REPLICATES, data)))
    assert_allclose(fit.predict(data), fit.fittedvalues)
    once = data[data["w2"].isna()]
    assert_allclose(fit.predict(once[["w", "z"]]), fit.fittedvalues[once.index])
    true = data[["z"]].assign(w=data["x"])
    limits = fit.predict(true, calibrated=True, interval="prediction")
    assert_allclose(
        limits["estimate"], fit.params @ [np.ones(5000), data["x"], data["z"]]
    )
    inside = data["y"].between(limits["conf_low"], limits["conf_high"])
    assert inside.mean() == pytest.approx(0.95, abs=0.012)
    assert fit.predict({"w": [np.nan, 1], "z": [0, 0]}).isna().tolist() == [True, False]


def test_the_summary_gives_the_reliability():
    summary = str(calme.lm(KNOWN, study(100_000)).summary())
    assert "Unadjusted" in summary
    assert float(summary.split("known error SD")[1].split()[1]) == pytest.approx(
        0.75 / 1.11, abs=0.015
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("me(w, sd=2)", "impossible: 'w' itself has an SD of 1"),
        ("me(w, sd=negative)", "'negative' is -99 in row .*cannot be negative"),
        ("me(w, never)", "No row has two of the readings"),
        ("me(w, copy)", "copies and not replicates"),
        ("me(w, opposite)", "all of their variance is error"),
        ("me(exp(w), log(negative))", r"'log\(negative\)' is undefined in row 7"),
        ("me(w, label)", "'label'"),
        ("me(w, sd=0.8) + me(copy, sd=0.8)", "aliased"),
        ("me(w, sd=0.8) + me(every_w2, sd=0.8)", "impossible together"),
        ("me(w, time=z)", "Only calme.gplmm follows the trajectory"),
    ],
)
@pytest.mark.filterwarnings("ignore:The reading 'opposite'")
def test_errors_name_the_cause(term, message):
    data = study()
    data = data.assign(
        negative=data["sd"].mask(data.index == 7, -99),
        never=np.nan,
        copy=data["w"],
        opposite=-0.5 * data["w"],
        label=np.tile(["a", "b"], 250),
    )
    with pytest.raises(calme.CalmeError, match=message):
        calme.lm(f"y ~ {term} + z", data)


def repeated_if(condition, **design):
    return lambda rng: designs.repeated_if(condition, rng, n=2000, **design)


def studied(**design):
    return lambda rng: designs.study(rng, **{"n": 4000, **design})


@pytest.mark.parametrize(
    ("simulate", "formula", "family", "message"),
    [
        (
            designs.with_drift,
            REPLICATES,
            "gaussian",
            "'w2' is on average 0.* below 'w'",
        ),
        (
            repeated_if(lambda t: t.index < 5, sd=0.3),
            REPLICATES,
            "gaussian",
            "5 repeated",
        ),
        (
            repeated_if(lambda t: t.y > 1),
            REPLICATES,
            "gaussian",
            "goes with the outcome",
        ),
        (
            studied(sd=2.2, n=20_000),
            "y ~ me(w, sd=2.2) + z",
            "gaussian",
            "8.% of the variance",
        ),
        (
            studied(sd=lambda _, x: 0.5 * 1.6**x),
            "y ~ me(w, sd=sd)",
            "gaussian",
            "'sd' goes with",
        ),
        (
            studied(family="poisson", slope=0.5, true=designs.skewed),
            KNOWN,
            "poisson",
            "skewed.*too large",
        ),
        (
            studied(family="binomial", slope=6),
            KNOWN,
            "binomial",
            "flattens the fit greatly",
        ),
        (
            studied(family="cox", slope=1.5),
            "Surv(time, event) ~ me(w, sd=0.6) + z",
            None,
            "too near zero, by roughly [12].%",
        ),
        (designs.carried_forward, KNOWN + " + (1 | id)", "gaussian", "carried forward"),
    ],
)
@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_warnings(simulate, formula, family, message):
    options = {} if family in (None, "gaussian") else {"family": family}
    model = calme.lme if "id" in formula else calme.fit
    fit = model(formula, simulate(np.random.default_rng(0)), **options)
    assert re.search(message, " ".join(fit.notes))
