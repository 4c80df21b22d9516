"""The design of the paper on endpoints that depend on a trajectory."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.families import read_family

Case = Literal["normal", "bimodal", "skewed", "t", "a", "b", "c", "d"]

_CASES = {"a": "normal", "b": "bimodal", "c": "skewed", "d": "t"}
_COEFFICIENTS = {
    "binomial": (-2.5, 3.0, 2.0),
    "gaussian": (-1.0, 1.0, 1.0),
    "poisson": (0.0, 0.5, 0.4),
}
_MEAN, _COVARIANCE = 0.5, np.array([[1.0, -0.2], [-0.2, 0.64]])
_ERROR_VARIANCE, _TIME_VARIANCE, _VISITS = 0.5, 0.1, 5


def joint(
    n: int = 500,
    *,
    case: Case = "normal",
    family: Any = "binomial",
    missing: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """The joint model of Li, Zhang and Davidian (2004), section 5, as one long table.

    Fit it with
    ``calme.joint_glm("y ~ 1", data, longitudinal="w ~ time | id", family=family)``.

    Parameters
    ----------
    n
        Subjects, each with five visits before some go missing.
    case
        The distribution of the true intercepts and slopes: ``"normal"``, ``"bimodal"``,
        ``"skewed"`` or ``"t"``; or the paper's letters for them, ``"a"`` to ``"d"``.
    family
        The endpoint's family. The paper's is the binomial, with the coefficients
        (-2.5, 3, 2). The gaussian has (-1, 1, 1), and the poisson (0, 0.5, 0.4).
    missing
        The chance that a visit is missing.
    seed
        The seed of the random numbers.

    Examples
    --------
    >>> import calme
    >>> data = calme.simulate.joint(10, case="bimodal")
    >>> list(data.columns)
    ['id', 'time', 'w', 'y', 'intercept_latent', 'slope_latent']
    >>> data.attrs["truth"]["params"]
    {'Intercept': -2.5, 'w[Intercept]': 3.0, 'w[time]': 2.0}
    """
    n = _options.whole("n", n, 1)
    chosen = _options.choice("case", case, [*_CASES.values(), *_CASES])
    name = read_family(family).name
    if not (isinstance(missing, int | float) and 0 <= missing < 1):
        raise CalmeError(f"missing= must be at least 0 and below 1, not {missing!r}.")
    rng = np.random.default_rng(_options.whole("seed", seed, 0))

    features = _MEAN + _centred_features(_CASES.get(chosen, chosen), n, rng)
    coefficients = _COEFFICIENTS[name]
    y = _endpoint(name, coefficients[0] + features @ coefficients[1:], rng)
    subject = np.repeat(np.arange(n), _VISITS)
    time = rng.normal(np.tile(np.arange(_VISITS), n), _TIME_VARIANCE**0.5)
    intercept, slope = features[subject].T
    table = pd.DataFrame(
        {
            "id": subject + 1,
            "time": time,
            "w": rng.normal(intercept + slope * time, _ERROR_VARIANCE**0.5),
            "y": y[subject],
            "intercept_latent": intercept,
            "slope_latent": slope,
        }
    )
    table = table[rng.random(len(table)) >= missing].reset_index(drop=True)
    terms = ("Intercept", "w[Intercept]", "w[time]")
    table.attrs["truth"] = {
        "params": dict(zip(terms, coefficients, strict=True)),
        "error_variance": _ERROR_VARIANCE,
        "scale": 1.0,
    }
    return table


def _centred_features(case: str, n: int, rng: np.random.Generator) -> Array:
    """Features with mean zero and the same covariance in every case: (n, 2)."""

    def normal(covariance: Array) -> Array:
        return rng.standard_normal((n, 2)) @ np.linalg.cholesky(covariance).T

    if case == "normal":
        return normal(_COVARIANCE)
    if case == "t":
        return normal(_COVARIANCE) * np.sqrt(3 / rng.chisquare(5, (n, 1)))
    if case == "bimodal":
        # The paper does not give its mixture. This one comes closest to its table.
        direction, variance = np.array([0.8**0.5, 0]), 1.0
        shift = rng.choice([-1.0, 1.0], n)
    else:
        # The skew-normal whose margins have the paper's skewnesses, -0.10 and 0.85.
        direction, variance = np.array([-0.7712, 1.2591]), 1 - 2 / np.pi
        shift = np.abs(rng.standard_normal(n)) - np.sqrt(2 / np.pi)
    rest = _COVARIANCE - variance * np.outer(direction, direction)
    return np.outer(shift, direction) + normal(rest)


def _endpoint(family: str, eta: Array, rng: np.random.Generator) -> Array:
    if family == "gaussian":
        return rng.normal(eta)
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return rng.binomial(1, special.expit(eta))
