import numpy as np
import pytest
import statsmodels.api as sm

import calme
from calme.simulate import partially_linear


@pytest.mark.parametrize(("design", "between"), [("A", 0.05), ("B", 0.525), ("C", 1)])
def test_designs_differ_only_in_where_x_varies(design, between):
    data = partially_linear(3000, 20, design=design)
    x = data["x_latent"]
    assert (x.mean(), x.var()) == pytest.approx((0.5, 1 / 12), rel=0.05)
    assert x.groupby(data["id"]).mean().var() / x.var() == pytest.approx(
        between, abs=0.03
    )
    assert (data["x"] - x).std() == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_a_glm_recovers_the_truth(family):
    data = partially_linear(200, 50, family=family, curve_sd=0)
    x = sm.add_constant(data[["x_latent", "curve_latent"]])
    fit = sm.GLM(data["y"], x, getattr(sm.families, family.title())()).fit()
    truth = [0, data.attrs["truth"]["params"]["x"], 1]
    assert np.all(abs(fit.params - truth) < 4 * fit.bse)


def test_bad_options_are_named():
    with pytest.raises(calme.CalmeError, match="error_sd="):
        partially_linear(error_sd=-1)
