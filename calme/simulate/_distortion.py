"""The designs of the two papers on distortion by a confounder."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array

Form = Literal["multiplicative", "additive", "none"]


def distort(latent: Array, factor: Array, form: str) -> Array:
    """Apply a ``factor`` that averages 1, or add its departure from 1."""
    _options.choice("distortion", form, ["multiplicative", "additive", "none"])
    if form == "multiplicative":
        return latent * factor
    return latent + (factor - 1) * (form == "additive")


def mixed(
    n: int = 200,
    *,
    seed: int = 0,
    coefficients: Sequence[float] = (1.5, 2.0, 0.75),
    missing: float = 0.2,
    confounder: Literal["uniform", "skewed"] = "uniform",
    distortion: Form = "multiplicative",
) -> pd.DataFrame:
    """The mixed model of Nguyen, Şentürk and Carroll (2008), section 6.

    Fit it with ``calme.lme("y ~ x + w | u", data, random="~ x | id", undistorted="w")``.

    Parameters
    ----------
    n
        Subjects, each with six visits before some go missing.
    seed
        The seed of the random numbers.
    coefficients
        The intercept, and the slopes of ``x`` and ``w``.
    missing
        The chance that a visit is missing.
    confounder
        ``u`` is uniform on 2 to 6, or 2 + 4 Beta(2, 5).
    distortion
        How ``u`` distorts ``y`` and ``x``.

    Examples
    --------
    >>> import calme
    >>> list(calme.simulate.mixed(10).columns)
    ['id', 'visit', 'y', 'x', 'w', 'u', 'y_latent', 'x_latent']
    """
    n, rng = (
        _options.whole("n", n, 1),
        np.random.default_rng(_options.whole("seed", seed, 0)),
    )
    if _options.choice("confounder", confounder, ["uniform", "skewed"]) == "uniform":
        u, u_mean, u_variance = rng.uniform(2, 6, n), 4.0, 4 / 3
    else:
        u, u_mean, u_variance = 2 + 4 * rng.beta(2, 5, n), 22 / 7, 20 / 49
    cov_re, scale = np.array([[0.5625, 0.375], [0.375, 1.0]]), 0.25
    effects = rng.standard_normal((n, 2)) @ np.linalg.cholesky(cov_re).T

    subject, visit = np.repeat(np.arange(n), 6), np.tile(np.arange(1, 7), n)
    w, u, effects = visit / 7, u[subject], effects[subject]
    x = rng.normal(1.5 * (w + 1) ** 2, 1)
    intercept, slope, w_slope = coefficients
    y = intercept + effects[:, 0] + (slope + effects[:, 1]) * x + w_slope * w
    y += rng.normal(0, np.sqrt(scale), len(y))
    psi = u * (u / 4 + 3) / ((u_variance + u_mean**2) / 4 + 3 * u_mean)
    phi = (3 * u - 1) ** 2 / (9 * u_variance + (3 * u_mean - 1) ** 2)

    table = pd.DataFrame(
        {
            "id": subject + 1,
            "visit": visit,
            "y": distort(y, psi, distortion),
            "x": distort(x, phi, distortion),
            "w": w,
            "u": u,
            "y_latent": y,
            "x_latent": x,
        }
    )
    table = table[rng.random(len(table)) >= missing].reset_index(drop=True)
    table.attrs["truth"] = {
        "params": {"Intercept": intercept, "x": slope, "w": w_slope},
        "cov_re": cov_re.tolist(),
        "scale": scale,
    }
    return table


def partial(
    n: int = 350, *, seed: int = 0, distortion: Form = "multiplicative"
) -> pd.DataFrame:
    """The regression of Şentürk and Nguyen's partial CAR paper, section 5.2.

    Fit it with ``calme.lm("y ~ x1 + x2 + z | u", data, undistorted="z")``. The
    undistorted ``z`` depends on ``u``.

    Parameters
    ----------
    n
        Rows.
    seed
        The seed of the random numbers.
    distortion
        How ``u`` distorts ``y``, ``x1`` and ``x2``.

    Examples
    --------
    >>> import calme
    >>> calme.simulate.partial(10).attrs["truth"]["params"]
    {'Intercept': 4.0, 'x1': -1.0, 'x2': 0.3, 'z': 3.0}
    """
    n, rng = (
        _options.whole("n", n, 1),
        np.random.default_rng(_options.whole("seed", seed, 0)),
    )
    u = rng.uniform(2, 6, n)
    cov = np.array([[0.49, 0.168, 0.28], [0.168, 1.44, -0.36], [0.28, -0.36, 1.0]])
    noise = np.linalg.cholesky(cov) @ rng.standard_normal((3, n))
    x1, x2, z = 0.7 + noise[0], 1.2 + noise[1], u - 3.5 + noise[2]
    y = 4 - x1 + 0.3 * x2 + 3 * z + rng.normal(0, np.sqrt(0.5), n)
    table = pd.DataFrame(
        {
            "y": distort(y, (u + 3) / 7, distortion),
            "x1": distort(x1, (u + 1) ** 2 / (79 / 3), distortion),
            "x2": distort(x2, (u + 10) / 14, distortion),
            "z": z,
            "u": u,
            "y_latent": y,
            "x1_latent": x1,
            "x2_latent": x2,
        }
    )
    table.attrs["truth"] = {
        "params": {"Intercept": 4.0, "x1": -1.0, "x2": 0.3, "z": 3.0},
        "scale": 0.5,
    }
    return table
