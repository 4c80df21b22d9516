"""Repeated binary, count and continuous responses, with a smooth trend."""

import numpy as np
import pandas as pd
from scipy import special


def trend(z):
    """The population curve of `visits`, less its level."""
    return 0.5 * np.sin(2 * np.pi * z)


#: The level of the curve, and the slope of x, for each family.
LEVEL = {"gaussian": 0, "binomial": -1, "poisson": 1, "negative_binomial": 1}
SLOPE = {"gaussian": 1, "binomial": 1, "poisson": 0.5, "negative_binomial": 0.5}


def respond(rng, eta, family, alpha=0.0):
    if family == "binomial":
        return rng.binomial(1, special.expit(eta))
    if family == "gaussian":
        return rng.normal(eta)
    frailty = rng.gamma(1 / alpha, alpha, len(eta)) if alpha else 1
    return rng.poisson(np.exp(eta) * frailty)


def standard(rng, shape, size):
    """Draws of mean 0 and variance 1."""
    if shape == "skewed":
        return (rng.gamma(2, size=size) - 2) / np.sqrt(2)
    if shape == "heavy":
        return rng.standard_t(4, size) / np.sqrt(2)
    return rng.normal(size=size)


def visits(
    rng, n=200, family="binomial", *, m=6, sd=2.0, slope=None, level=None, between=0.5,
    error_sd=0.8, alpha=0.0, slope_sd=0.0, curve_sd=0.0, effects="normal", x_shape="normal",
    curve=trend,
):  # fmt: skip
    """η = level + slope·x + group/2 + curve(z) + the subject's effects.

    x has variance 1, ``between`` of it between subjects, and w is its reading. Counts have
    variance μ + αμ². The subjects' intercepts have SD ``sd``, and the shape ``effects``.
    """
    i = np.arange(n).repeat(m)
    rows, group = len(i), i % 2
    x = np.sqrt(between) * standard(rng, x_shape, n)[i]
    x += np.sqrt(1 - between) * standard(rng, x_shape, rows)
    z = rng.random(rows)
    own = rng.normal(size=(3, n))[:, i]
    eta = (LEVEL[family] if level is None else level) + group / 2 + curve(z)
    eta += ((SLOPE[family] if slope is None else slope) + slope_sd * own[0]) * x
    eta += sd * standard(rng, effects, n)[i]
    eta += curve_sd * (own[1] * np.cos(2 * np.pi * z) + own[2] * np.sin(2 * np.pi * z))
    columns = {
        "id": i,
        "visit": np.tile(np.arange(m), n),
        "z": z,
        "group": group,
        "x": x,
    }
    w = x + rng.normal(0, error_sd, rows)
    return pd.DataFrame(
        {**columns, "w": w, "eta": eta, "y": respond(rng, eta, family, alpha)}
    )


def null_trial(rng, n=300):
    """Two arms that do not differ, with a rare event that grows rarer over a year."""
    i, planned = np.arange(n).repeat(7), np.tile([0.0, 1, 2, 3, 6, 9, 12], n)
    t = planned + (planned > 0) * rng.normal(0, 0.05 * (planned + 1))
    eta = -5.5 + 4 * np.exp(-t / 5) + rng.normal(0, 4, n)[i]
    return pd.DataFrame(
        {"id": i, "t": t, "arm": i % 2, "y": respond(rng, eta, "binomial")}
    )


def distorted(rng, n=200, family="binomial", *, m=6, level=None):
    """A log-normal x with a slope of 0.5, seen times a curve in u, which changes by visit.

    A gaussian response is distorted too.
    """
    i = np.arange(n).repeat(m)
    rows = len(i)
    u = np.exp(0.4 * rng.normal(size=n)[i] + 0.4 * rng.normal(size=rows))
    x = 2 * np.exp(0.3 * rng.normal(size=n)[i] + 0.3 * rng.normal(size=rows))
    z, factor = rng.random(rows), u / np.exp(0.16)
    level = {"gaussian": 5, "binomial": -1.5}.get(family, 0) if level is None else level
    y = respond(rng, level + x / 2 + trend(z) + rng.normal(0, 0.7, n)[i], family)
    if family == "gaussian":
        y = y * np.sqrt(u) / np.exp(0.04)
    return pd.DataFrame({"id": i, "z": z, "u": u, "x": x * factor, "y": y})


def missed_visits(rng, data):
    """Each subject keeps its own share of its visits, and at least the first."""
    kept = rng.uniform(0.1, 1, data["id"].max() + 1)[data["id"]]
    return data[(data["visit"] == 0) | (rng.random(len(data)) < kept)]


def dropout(rng, data, cause):
    """After a visit whose ``cause`` is in its top third, half of the subjects leave."""
    leaves = (data[cause] >= data[cause].quantile(2 / 3)) & (data[cause] > 0)
    leaves &= rng.random(len(data)) < 0.5
    return data[leaves.groupby(data["id"]).cumsum() - leaves == 0]


def with_noise(rng, data, family, noise):
    """The response drawn again, with (rows,) ``noise`` added to its linear predictor."""
    return data.assign(y=respond(rng, data["eta"].to_numpy() + noise, family))


def serial(rng, n, m, correlation=0.7):
    """An autoregressive series of variance 1 for each subject."""
    lags = np.abs(np.subtract.outer(np.arange(m), np.arange(m)))
    return (rng.normal(size=(n, m)) @ np.linalg.cholesky(correlation**lags).T).ravel()


def replicated(rng, family):
    """A second reading in a third of the subjects, and a covariate v that follows x.

    The slope of v is -0.5.
    """
    data = visits(rng, 200, family, sd=1)
    data["v"] = 0.6 * data["x"] + 0.8 * rng.normal(size=len(data))
    again = data["x"] + rng.normal(0, 0.8, len(data))
    data["again"] = again.where(data["id"] % 3 == 0)
    return with_noise(rng, data, family, -0.5 * data["v"].to_numpy())
