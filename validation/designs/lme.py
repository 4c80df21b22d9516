"""Repeated measurements with a known truth, each breaking one assumption on request."""

import numpy as np
import pandas as pd

import calme

#: The truth of `paper` and `visits`.
PAPER = {"Intercept": 1.5, "x": 2.0, "w": 0.75}
PAPER_VARIANCES = {
    "var(Intercept)": 0.5625,
    "var(x)": 1.0,
    "cov(Intercept, x)": 0.375,
    "var(Residual)": 0.25,
}
FARMS = {"Intercept": 600.0, "labor": 0.7, "urea": 5.0}


def paper(rng, n=100, **options):
    """`y ~ x + w + (x | id) | u`, w undistorted: the design of Nguyen et al. (2008)."""
    return calme.simulate.mixed(n, seed=int(rng.integers(2**31)), **options)


def _noise(rng, shape, size):
    """Draws with mean 0 and variance 1."""
    if shape == "skewed":
        return rng.exponential(size=size) - 1
    if shape == "heavy":
        return rng.standard_t(4, size) / np.sqrt(2)
    return rng.standard_normal(size)


def _lognormal_curve(v, power):
    """A curve of a standard normal v that averages 1."""
    return np.exp(power * v - power**2 / 2)


def visits(
    rng,
    n=100,
    *,
    most=6,
    uneven=False,
    dropout=False,
    shape="normal",
    outliers=0.0,
    unequal=0.0,
    intercept=1.5,
    slope=2.0,
    within=0.0,
    skewed_confounder=False,
    linked=0.0,
    distorted=True,
):
    """The model of `paper`, with a normal or a log-normal confounder.

    ``uneven`` gives each subject 1 to ``most`` visits at times of its own. With
    ``dropout``, a subject is likelier to leave after a high response. ``shape`` is that
    of the errors and subject effects. ``outliers`` is the share of errors that are ten
    times as large. The errors' log SD rises by ``unequal`` over the study. ``within`` is
    the confounder's share of variance within subjects, and ``linked`` the true x's slope
    on it.
    """
    sizes = rng.integers(1, most + 1, n) if uneven else np.full(n, most)
    i = np.repeat(np.arange(n), sizes)
    visit = np.arange(len(i)) - (np.cumsum(sizes) - sizes)[i]
    w = (visit + (rng.random(len(i)) if uneven else 0.5)) / most
    v = np.sqrt(1 - within) * rng.normal(size=n)[i]
    v += np.sqrt(within) * rng.normal(size=len(i))
    x = 3 + w + 0.5 * rng.normal(size=n)[i] + rng.normal(0, 0.8, len(i)) + linked * v
    effects = _noise(rng, shape, (n, 2)) @ np.array([[0.75, 0.5], [0, 0.75**0.5]])
    sd = 0.5 * np.exp(unequal * (w - 0.5))
    error = (
        sd * _noise(rng, shape, len(i)) * np.where(rng.random(len(i)) < outliers, 10, 1)
    )
    y = intercept + effects[i, 0] + (slope + effects[i, 1]) * x + 0.75 * w + error
    table = pd.DataFrame(
        {
            "id": i,
            "w": w,
            "u": np.exp(0.6 * v) if skewed_confounder else 27 + 4 * v,
            "x": x * _lognormal_curve(v, 0.3 * distorted),
            "y": y * _lognormal_curve(v, 0.2 * distorted),
            "precision": sd**-2,
        }
    )
    if dropout:
        leaves = rng.random(len(i)) < np.where(y > 1.5 + 3.5 * slope, 0.3, 0.05)
        table = table[pd.Series(leaves).groupby(i).cumsum() == leaves]
    return table


def farms(rng, n=171, within=0.31):
    """`output ~ labor + urea + (1 | id) | u`; ``within`` of var(u) is within farms."""
    i = np.repeat(np.arange(n), 6)
    u = np.sqrt(1 - within) * rng.normal(size=n)[i]
    u += np.sqrt(within) * rng.normal(size=len(i))
    labor = 400 * _lognormal_curve(rng.normal(size=len(i)), 0.4)
    urea = 100 * _lognormal_curve(rng.normal(size=len(i)), 0.5)
    output = 600 + 0.7 * labor + 5 * urea
    output += rng.normal(0, 150, n)[i] + rng.normal(0, 300, len(i))
    return pd.DataFrame(
        {
            "id": i,
            "u": u,
            "output": output * _lognormal_curve(u, 0.9),
            "labor": labor * _lognormal_curve(u, 0.72),
            "urea": urea * _lognormal_curve(u, 0.81),
        }
    )


def two_confounders(rng, n=100):
    """`y ~ x + w + (1 | id) | u + batch`: 4, 1, 0.5. Both confounders change by visit."""
    i, w = np.repeat(np.arange(n), 5), np.tile(np.linspace(0, 1, 5), n)
    v = 0.8 * rng.normal(size=n)[i] + 0.6 * rng.normal(size=len(i))
    batch = rng.integers(3, size=len(i))
    x = np.exp(0.3 * rng.normal(size=n)[i] + 0.4 * rng.normal(size=len(i)))
    y = 4 + x + 0.5 * w + rng.normal(0, 0.7, n)[i] + rng.normal(0, 0.5, len(i))
    return pd.DataFrame(
        {
            "id": i,
            "w": w,
            "u": np.exp(0.5 * v),
            "batch": np.array(list("abc"))[batch],
            "x": x * _lognormal_curve(v, 0.4) * np.array([0.7, 1.0, 1.3])[batch],
            "y": y * _lognormal_curve(v, 0.15) * np.array([1.1, 0.8, 1.1])[batch],
        }
    )


def clinics(rng, n=30):
    """`y ~ x + treated + (1 | id) | u`: 5, 1, 0. Whole clinics of 5 subjects are treated."""
    i = np.repeat(np.arange(5 * n), 4)
    clinic, v = i // 5, rng.normal(size=5 * n)[i]
    x = 3 + rng.normal(0, 0.8, len(i))
    y = 5 + x + rng.normal(0, 0.6, n)[clinic] + rng.normal(0, 0.6, 5 * n)[i]
    y += rng.normal(0, 0.7, len(i))
    return pd.DataFrame(
        {
            "id": i,
            "clinic": clinic,
            "treated": clinic % 2 == 0,
            "u": v,
            "x": x * _lognormal_curve(v, 0.3),
            "y": y * _lognormal_curve(v, 0.2),
        }
    )


def small_trial(rng, n=6):
    """`y ~ arm * t + (t | id)`: every coefficient is 0."""
    i, t = np.repeat(np.arange(n), 5), np.tile(np.arange(5.0), n)
    y = rng.normal(size=n)[i] + rng.normal(0, 0.5, n)[i] * t + rng.normal(size=len(i))
    return pd.DataFrame({"id": i, "t": t, "arm": i % 2, "y": y})


def noisy(rng, n=200, between=0.5, replicated=0.0, shape="normal", slope_sd=0.0):
    """`y ~ me(w, sd=0.8) + z + (1 | id)`: 1 and 0.5, with z correlated with the true x.

    ``between`` is x's share of variance between subjects. The share ``replicated`` of
    the subjects has a second reading, ``w2``. The slope of x has the SD ``slope_sd``.
    """
    i = np.repeat(np.arange(n), 6)
    x = np.sqrt(between) * _noise(rng, shape, n)[i]
    x += np.sqrt(1 - between) * _noise(rng, shape, len(i))
    z = 0.5 * x + rng.normal(size=len(i))
    w, w2 = x + rng.normal(0, 0.8, (2, len(i)))
    y = rng.normal(1, slope_sd, n)[i] * x + 0.5 * z
    y += rng.normal(0, 2, n)[i] + rng.normal(size=len(i))
    w2 = np.where(i < replicated * n, w2, np.nan)
    return pd.DataFrame({"id": i, "w": w, "w2": w2, "z": z, "y": y})


def diluted(rng, n=100, response=True):
    """`visits`, with x, and perhaps y, in proportion to a log-normal u of log SD 0.7."""
    table = visits(rng, n, distorted=False)
    u = _lognormal_curve(rng.normal(size=n), 0.7)[table["id"]]
    return table.assign(u=u, x=table["x"] * u, y=table["y"] * u**response)
