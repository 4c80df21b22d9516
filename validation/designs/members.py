"""A trial of three arms and two sexes, unbalanced, whose variables are distorted or noisy."""

import numpy as np
import pandas as pd
from scipy import special

ARMS = np.array(["a", "b", "c"])
#: The arms' effects, which no design changes. `site`, a factor of four levels, has none.
EFFECTS = np.array([0.0, 0.5, 1.0])
#: The true predictor's value at which the arms' means are asked for.
AT = 5.0


def true_means(binary=False, male=0.5):
    """Each arm's linear predictor at `AT`, by default with the sexes weighted equally."""
    return _predictor(EFFECTS, male, AT, binary)


def _predictor(arm, male, x, binary):
    return (-3.0 if binary else 8.0) + arm + 0.4 * male + 0.6 * x


def study(rng, subjects=400, visits=1, binary=False, even=False):
    """The true variables, and an independent confounder ``u``. Bins need ``even`` groups."""
    arm = rng.choice(3, subjects, p=None if even else [0.5, 0.3, 0.2])
    data = pd.DataFrame(
        {
            "id": np.arange(subjects),
            "arm": ARMS[arm],
            "effect": EFFECTS[arm],
            "male": rng.uniform(size=subjects) < (0.5 if even else 0.25 + 0.15 * arm),
            "site": rng.choice(
                list("pqrs"), subjects, p=None if even else [0.4, 0.3, 0.2, 0.1]
            ),
            "u": rng.uniform(1, 3, subjects),
            "own": rng.normal(size=subjects) * (visits > 1),
        }
    )
    data = data.loc[data.index.repeat(visits)].reset_index(drop=True)
    data["x"] = rng.normal(4.5, 1, len(data))
    eta = _predictor(data.effect, data.male, data.x, binary) + data.own
    y = rng.binomial(1, special.expit(eta)) if binary else rng.normal(eta)
    return data.assign(y=y).drop(columns=["effect", "own"])


def distorted(rng, binary=False, **sizes):
    """Both factors average 1. A binary response is left as it is."""
    data = study(rng, binary=binary, **sizes)
    data["x"] *= (data.u + 2) / 4
    return data if binary else data.assign(y=data.y * (data.u + 1) ** 2 / (28 / 3))


def mismeasured(rng, **sizes):
    """Two readings of x, each with a reliability of 0.6."""
    data = study(rng, **sizes)
    first, second = data.x.to_numpy() + rng.normal(0, 0.8, (2, len(data)))
    return data.assign(x=first, again=second)


def with_errors(rng, rows, errors, skewed=False):
    """Undistorted rows whose errors are drawn by ``errors``, and whose x may be lognormal."""
    data = study(rng, rows)
    x = np.exp(data.x - 4.5) if skewed else data.x
    return data.assign(x=x, y=8 + 0.6 * x + errors(rng, rows))


def with_a_slip(rng, column, **sizes):
    """One subject's values of ``column`` have their decimal point in the wrong place."""
    data = study(rng, **sizes)
    data.loc[data.id == 0, column] *= 10
    return data
