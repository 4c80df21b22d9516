import numpy as np
import pytest
from numpy.testing import assert_allclose

import calme

LATENT = ["intercept_latent", "slope_latent"]


def features(case):
    return calme.simulate.joint(40_000, case=case).groupby("id")[LATENT].first()


@pytest.mark.parametrize("case", ["normal", "bimodal", "skewed", "t"])
def test_every_case_has_the_papers_moments(case):
    x = features(case)
    assert_allclose(x.mean(), 0.5, atol=0.02)
    assert_allclose(x.cov(), [[1, -0.2], [-0.2, 0.64]], atol=0.05)


def test_the_cases_differ_in_shape():
    assert_allclose(features("c").skew(), [-0.10, 0.85], atol=0.05)
    assert features("b").kurt().iloc[0] < -1
    assert features("d").kurt().min() > 2


def test_visits_and_their_error():
    data = calme.simulate.joint(10_000)
    error = data["w"] - data["intercept_latent"] - data["slope_latent"] * data["time"]
    assert np.var(error) == pytest.approx(0.5, abs=0.015)
    assert len(data) / 50_000 == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    "option", [{"case": "e"}, {"family": "gamma"}, {"missing": 1}, {"n": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(calme.CalmeError, match=f"{next(iter(option))}="):
        calme.simulate.joint(**option)
