"""`vcm` at the paper's size, beside bootstrap loops of plain least squares."""

from functools import partial

import numpy as np
from statsmodels.regression.linear_model import OLS
from timing import Comparison, best_time

import calme

REPLICATES = 1000


def fit(data):
    """The default fit, with its intervals and bands."""
    return calme.vcm("y ~ x1 + x2 | u", data, time="time", group="id").curves()


def by_numpy(x, y):
    return np.linalg.lstsq(x, y, rcond=None)[0]


def by_statsmodels(x, y):
    return OLS(y, x).fit().params


def least_squares_loop(data, solve):
    """Resample subjects, and fit each time: no adjustment, smoothing or formula."""
    rng, subjects = np.random.default_rng(0), data["id"].nunique()
    times = [
        (
            part["id"].to_numpy() - 1,
            np.column_stack([np.ones(len(part)), part["x1"], part["x2"]]),
            part["y"].to_numpy(),
        )
        for _, part in data.groupby("time")
    ]
    for _ in range(REPLICATES):
        counts = np.bincount(rng.integers(subjects, size=subjects), minlength=subjects)
        for subject, x, y in times:
            rows = np.repeat(np.arange(len(y)), counts[subject])
            solve(x[rows], y[rows])


def comparisons():
    data = calme.simulate.varying()
    seconds = best_time(partial(fit, data))
    peers = {"numpy.linalg.lstsq": by_numpy, "statsmodels' OLS": by_statsmodels}
    return [
        Comparison(
            "vcm, 185 subjects at 20 times, with intervals and bands",
            seconds,
            f"{REPLICATES} loops of {peer}",
            best_time(partial(least_squares_loop, data, solve)),
            target=3,
        )
        for peer, solve in peers.items()
    ]


def prepare(rows):
    data = calme.simulate.varying(round(rows / 3.825))
    return partial(fit, data)
