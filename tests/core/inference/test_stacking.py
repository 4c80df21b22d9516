"""The joint between a correction and an outcome model, on a correction by a mean."""

import numpy as np
from numpy.testing import assert_allclose

from calme._core.inference.stacking import Dependence, stacked_influence
from calme._core.outcomes.least_squares import LeastSquares

ROWS = 40


def corrected(u, x, y, weights):
    """Both variables are divided by a power of u, which is the mean of log u."""
    power = np.average(np.log(u), weights=weights)
    return np.column_stack([np.ones(ROWS), x / u**power]), y / u**power


def test_a_rows_influence_is_the_derivative_in_its_log_weight():
    rng = np.random.default_rng(0)
    u, x, y = rng.uniform(1, 3, (3, ROWS))

    def refit(weights):
        columns, response = corrected(u, x, y, weights)
        root = np.sqrt(weights)
        return np.linalg.lstsq(columns * root[:, None], response * root, rcond=None)[0]

    columns, response = corrected(u, x, y, np.ones(ROWS))
    moves = (np.log(u) - np.log(u).mean())[None] / ROWS
    dependences = [
        Dependence(
            dx=np.array([np.zeros(ROWS), np.ones(ROWS)]),
            dy=None,
            gradient=-(columns[:, 1] * np.log(u))[None],
            influence=moves,
        ),
        Dependence(
            dx=None,
            dy=np.ones(ROWS),
            gradient=-(response * np.log(u))[None],
            influence=moves,
        ),
    ]
    ours = stacked_influence(LeastSquares.of(columns, response).scores(), dependences)
    steps = 1e-6 * np.eye(ROWS)
    numerical = [(refit(np.exp(s)) - refit(np.exp(-s))) / 2e-6 for s in steps]
    assert_allclose(ours.T, numerical, atol=1e-7)
