"""`lm` on a million rows, with standard errors."""

import statsmodels.formula.api as smf
from timing import Comparison, best_time

import calme


def _fit(data):
    return calme.lm("y ~ x1 + x2 + z | u", data, undistorted="z").bse


def comparisons():
    data = calme.simulate.partial(1_000_000)
    ours = best_time(lambda: _fit(data))
    theirs = best_time(lambda: smf.ols("y ~ x1 + x2 + z", data).fit().bse)
    return [
        Comparison(
            "lm by bins, a million rows, with SEs",
            ours,
            "statsmodels OLS",
            theirs,
            1 / 2,
        )
    ]


def prepare(rows):
    data = calme.simulate.partial(rows)
    return lambda: _fit(data)
