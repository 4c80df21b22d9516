"""The Cox model's equations, beside sums over each risk set in turn."""

import numpy as np
from numpy.testing import assert_allclose

from calme._core.design.survival import Survival
from calme._core.outcomes.cox import CoxProblem


def test_a_rows_leverage_is_its_share_of_the_information():
    rng = np.random.default_rng(0)
    x, event = rng.normal(size=(40, 2)), rng.random(40) < 0.7
    time = rng.exponential(np.exp(-0.5 * x[:, 0]))
    fit = CoxProblem.of(x, Survival(time, event, None)).fit()
    parts = np.zeros((40, 2, 2))
    for moment in time[event]:
        share = np.exp(x @ fit.coefficients) * (time >= moment)
        share /= share.sum()
        apart = x - share @ x
        parts += np.einsum("n,ni,nj->nij", share, apart, apart)
    expected = np.einsum("ij,nji->n", np.linalg.inv(parts.sum(axis=0)), parts)
    assert_allclose(fit.scores().leverage, expected, rtol=1e-6, atol=1e-12)
