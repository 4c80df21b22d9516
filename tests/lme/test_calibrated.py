"""The mixed model with me()."""

import numpy as np
import pandas as pd
import pytest

import calme
from validation.designs import lme as designs

KNOWN = "y ~ me(w, sd=0.8) + z + (1 | id)"
REPLICATED = "y ~ me(w, w2) + z + (1 | id)"


@pytest.fixture(scope="module")
def data():
    return designs.noisy(np.random.default_rng(1), 400, replicated=0.1)


@pytest.mark.parametrize("formula", [KNOWN, REPLICATED])
@pytest.mark.parametrize("between", [0, 0.5])
def test_a_large_study_recovers_both_slopes(formula, between):
    data = designs.noisy(np.random.default_rng(2), 4000, between, replicated=0.25)
    fit = calme.lme(formula, data)
    assert (np.abs(fit.params - [0, 1, 0.5]) < 4 * fit.bse).all()
    assert fit.bse["w"] < 0.04
    assert fit.unadjusted.params["w"] < 0.65


def test_the_sandwich_carries_the_error_of_the_calibration(data):
    fit = calme.lme(REPLICATED, data)
    bootstrap = fit.update(se="bootstrap", n_boot=400)
    np.testing.assert_allclose(fit.bse, bootstrap.bse, rtol=0.2)
    plain = calme.lme("y ~ w + z + (1 | id)", data.assign(w=fit.calibrated["w"]))
    pd.testing.assert_series_equal(fit.params, plain.params)
    assert plain.bse["w"] < 0.8 * fit.bse["w"]


def test_predictions_from_readings_and_from_true_values(data):
    fit = calme.lme("y ~ me(w, w2) + z + (w | id)", data)
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)
    true = data.assign(w=fit.calibrated["w"]).drop(columns="w2")
    pd.testing.assert_series_equal(fit.predict(true, calibrated=True), fit.fittedvalues)
    text = str(fit.summary())
    assert "Reliability" in text
    assert "Unadjusted" in text


def test_the_models_own_errors_are_refused(data):
    with pytest.raises(calme.CalmeError, match="ignores the error of the correction"):
        calme.lme(KNOWN, data, se="model")
