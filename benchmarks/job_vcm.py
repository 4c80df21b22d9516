"""`vcm` at the paper's size, beside a bootstrap loop of plain least squares."""

import numpy as np
from timing import Comparison, best_time

import calme

REPLICATES = 1000


def fit(data, n_boot):
    return calme.vcm("y ~ x1 + x2 | u", data, time="time", group="id", n_boot=n_boot)


def least_squares_loop(data):
    """Resample subjects, and call NumPy's lstsq at each time: no adjustment at all."""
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
            np.linalg.lstsq(x[rows], y[rows], rcond=None)


def comparisons():
    data = calme.simulate.varying()
    return [
        Comparison(
            f"vcm, 185 subjects at 20 times, {REPLICATES} replicates",
            best_time(lambda: fit(data, REPLICATES)),
            "a loop of numpy.linalg.lstsq",
            best_time(lambda: least_squares_loop(data)),
            target=3,
        )
    ]


def prepare(rows):
    data = calme.simulate.varying(round(rows / 3.825))
    return lambda: fit(data, 5)
