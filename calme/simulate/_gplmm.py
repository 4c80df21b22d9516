"""The design of the paper on partially linear mixed models, and two variants of it."""

from typing import Literal

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.families import read_family


def partially_linear(
    n: int = 40,
    m: int = 50,
    *,
    design: Literal["A", "B", "C"] = "A",
    family: Literal["binomial", "gaussian", "poisson"] = "binomial",
    error_sd: float = 0.25,
    curve_sd: float = 0.1,
    slope_sd: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The model of Liang (2009), section 3.1.

    The linear predictor is x(1.85 + b) + (1 + c₁) cos 2πz + (2 + c₂) sin 2πz, with z
    uniform on 0 to 1. The column ``x`` is the reading, ``x_latent`` the true value,
    ``curve_latent`` the population curve, and ``subject_curve_latent`` the subject's.
    Fit it with ``calme.gplmm("y ~ me(x, sd=0.25) + s(z)", data, family="binomial",
    random="~ x + s(z) | id")``; in designs B and C, ``me(x)`` will do.

    Parameters
    ----------
    n, m
        Subjects, and visits of each.
    design
        The true x is uniform on 0 to 1 and new at every visit (``"A"``, as published),
        a smooth curve for each subject (``"B"``), or constant for each (``"C"``). All
        have mean 1/2 and variance 1/12.
    family
        The gaussian has noise of SD 1. The poisson halves the slope and the population
        curve.
    error_sd
        The SD of the error in the reading.
    curve_sd
        The SD of c₁ and c₂.
    slope_sd
        The SD of b; by default ``curve_sd``.
    seed
        The seed of the random numbers.

    Examples
    --------
    >>> import calme
    >>> data = calme.simulate.partially_linear(20, 30, design="B")
    >>> list(data.columns)
    ['id', 'z', 'y', 'x', 'x_latent', 'curve_latent', 'subject_curve_latent']
    >>> data.attrs["truth"]["params"]
    {'x': 1.85}
    """
    n, m = _options.whole("n", n, 1), _options.whole("m", m, 1)
    _options.choice("design", design, ["A", "B", "C"])
    _options.choice("family", family, ["binomial", "gaussian", "poisson"])
    error_sd, curve_sd = _sd("error_sd", error_sd), _sd("curve_sd", curve_sd)
    slope_sd = curve_sd if slope_sd is None else _sd("slope_sd", slope_sd)
    rng = np.random.default_rng(_options.whole("seed", seed, 0))

    z = np.sort(rng.random((n, m)), axis=1)
    waves = np.array([np.cos(2 * np.pi * z), np.sin(2 * np.pi * z)])
    x = _covariate(design, waves, rng)
    size = 0.5 if family == "poisson" else 1.0
    slope, curve = 1.85 * size, (waves[0] + 2 * waves[1]) * size
    own = curve + (rng.normal(0, curve_sd, (2, n, 1)) * waves).sum(axis=0)
    mean = read_family(family).mean(x * (slope + rng.normal(0, slope_sd, (n, 1))) + own)
    y: Array
    if family == "binomial":
        y = rng.binomial(1, mean)
    else:
        y = rng.poisson(mean) if family == "poisson" else rng.normal(mean)
    columns = {
        "id": np.arange(1, n + 1).repeat(m),
        "z": z,
        "y": y,
        "x": x + rng.normal(0, error_sd, (n, m)),
        "x_latent": x,
        "curve_latent": curve,
        "subject_curve_latent": own,
    }
    table = pd.DataFrame({name: np.ravel(v) for name, v in columns.items()})
    table.attrs["truth"] = {
        "params": {"x": slope},
        "error_sd": error_sd,
        "curve_sd": curve_sd,
        "slope_sd": slope_sd,
    }
    return table


def _sd(name: str, value: float) -> float:
    return 0.0 if value == 0 else _options.positive(name, value)


def _covariate(design: str, waves: Array, rng: np.random.Generator) -> Array:
    n, m = waves.shape[1:]
    if design == "A":
        return rng.random((n, m))
    if design == "C":
        return rng.random((n, 1)).repeat(m, axis=1)
    own = rng.standard_normal((3, n, 1))
    return 0.5 + (own[0] + (own[1:] * waves).sum(axis=0)) / np.sqrt(24)
