"""An adjusted logistic fit, beside statsmodels' plain one."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from timing import Comparison, best_time

import calme
from validation.designs.spline import urine

TERMS = "y ~ x + age + male"


def _fit(data):
    return lambda: (
        calme.glm(f"{TERMS} | u", data, family="binomial", given=["age", "male"]).bse
    )


def comparisons():
    data = urine(np.random.default_rng(0), 1_000_000)
    yield Comparison(
        "Adjusted logistic fit, a million rows, with SEs",
        best_time(_fit(data), repeats=2),
        "statsmodels' plain GLM",
        best_time(
            lambda: smf.glm(TERMS, data, family=sm.families.Binomial()).fit().bse,
            repeats=2,
        ),
        target=0.5,
    )


def prepare(rows):
    return _fit(urine(np.random.default_rng(0), rows))
