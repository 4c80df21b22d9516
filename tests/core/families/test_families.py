"""Each family against statsmodels and against its own derivatives."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import calme
from calme._core.families import read_family

LINKS = sm.families.links
ETA = np.linspace(-2, 2, 9)
THEIRS = [
    sm.families.Gaussian(),
    sm.families.Binomial(),
    sm.families.Poisson(),
    sm.families.Binomial(LINKS.Probit()),
    sm.families.Binomial(LINKS.CLogLog()),
    sm.families.Gaussian(LINKS.Log()),
]


@pytest.mark.parametrize("theirs", THEIRS)
def test_a_family_agrees_with_statsmodels(theirs):
    ours, mean = read_family(theirs), theirs.fitted(ETA)
    y = np.arange(len(ETA)) % 2.0
    weights, residuals = ours.working(y, ETA)
    assert_allclose(ours.mean(ETA), mean)
    assert_allclose(ours.predictor(mean), ETA, atol=1e-12)
    assert_allclose(weights, theirs.weights(mean))
    assert_allclose(residuals, (y - mean) * theirs.link.deriv(mean))
    assert_allclose(ours.deviance(y, ETA).sum(), theirs.deviance(y, mean))


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson"])
def test_the_cumulant_gives_the_mean_and_the_variance(name):
    family, step = read_family(name), 1e-4
    below, at, above = (family.cumulant(ETA + k * step) for k in (-1, 0, 1))
    mean, variance = family.moments(ETA)
    assert_allclose((above - below) / (2 * step), mean, atol=1e-6)
    assert_allclose((above - 2 * at + below) / step**2, variance, atol=1e-5)


def test_an_unknown_family_is_named():
    with pytest.raises(calme.CalmeError, match="Did you mean 'poisson'"):
        read_family("poison")
    with pytest.raises(calme.CalmeError, match="not 'tweedie'"):
        read_family(sm.families.Tweedie())
