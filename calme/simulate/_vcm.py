"""The design of the paper on covariate-adjusted varying coefficients."""

from typing import Literal

import numpy as np
import pandas as pd

from calme._core import options as _options

_TIMES = 20
_VISIT_CHANCES = (0.025, 0.025, 0.05, 0.9)


def varying(
    n: int = 185, *, model: Literal["I", "II", "III"] = "I", seed: int = 0
) -> pd.DataFrame:
    """The varying coefficient model of Şentürk (2006), section 5.

    Fit it with ``calme.vcm("y ~ x1 + x2 | u", data, time="time", group="id")``.
    ``attrs["truth"]`` has the 20 values of ``"time"``, and each term's coefficient at
    them in ``"params"``.

    Parameters
    ----------
    n
        Subjects, each seen at one to four of 20 times from 0 to 1.
    model
        The distortion by ``u``: multiplicative (``"I"``), additive (``"II"``) or none
        (``"III"``). One seed gives the same latent data in all three.
    seed
        The seed of the random numbers.

    Examples
    --------
    >>> import calme
    >>> list(calme.simulate.varying(10, model="II").columns)
    ['id', 'time', 'y', 'x1', 'x2', 'u', 'y_latent', 'x1_latent', 'x2_latent']
    """
    n = _options.whole("n", n, 1)
    _options.choice("model", model, ["I", "II", "III"])
    rng = np.random.default_rng(_options.whole("seed", seed, 0))
    grid = np.linspace(0, 1, _TIMES)
    params = {
        "Intercept": 15 + 8.7 * np.sin(2 * np.pi * grid),
        "x1": 1 + 11.2 * grid,
        "x2": 1 + 2 * grid**2 + 11.3 * (1 - grid) ** 3,
    }

    visits = 1 + rng.choice(len(_VISIT_CHANCES), n, p=_VISIT_CHANCES)
    seen = rng.permuted(np.arange(_TIMES) < visits[:, None], axis=1)
    subject, visit = np.nonzero(seen)
    time, u = grid[visit], rng.uniform(0, 1, n)[subject]
    x1 = rng.uniform(time / 4, 0.6 + time / 4)
    x2 = rng.normal(1.5, np.sqrt((1 + x1) / (8 + x1)))
    root = np.linalg.cholesky(5.27 * np.exp(-0.5 * np.abs(grid - grid[:, None])))
    error = (rng.standard_normal((n, _TIMES)) @ root.T)[seen]
    intercept, slope1, slope2 = (curve[visit] for curve in params.values())

    latent = {"y": intercept + slope1 * x1 + slope2 * x2 + error, "x1": x1, "x2": x2}
    shapes = {
        "y": ((u + 3) ** 2, 37 / 3),
        "x1": (np.exp(u), np.expm1(1)),
        "x2": ((u + 1.5) ** 2, 49 / 12),
    }
    observed = dict(latent)
    for name, (shape, mean) in shapes.items():
        if model == "I":
            observed[name] = latent[name] * shape / mean
        elif model == "II":
            observed[name] = latent[name] + shape - mean
    hidden = {f"{name}_latent": values for name, values in latent.items()}
    table = pd.DataFrame(
        {"id": subject + 1, "time": time, **observed, "u": u, **hidden}
    )
    table.attrs["truth"] = {
        "time": grid.tolist(),
        "params": {name: curve.tolist() for name, curve in params.items()},
    }
    return table
