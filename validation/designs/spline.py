"""Studies in which confounders distort a predictor of any kind of outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit

_AGE = 3**0.5  # ages are uniform, with an SD of 1
_NODES, _MASS = np.polynomial.hermite_e.hermegauss(80)
_MASS = _MASS / _MASS.sum()


def saturating(v):
    """A sample's concentration at the log creatinine v."""
    return 1 / (np.exp(-v) + 0.5)


def wavy(v):
    return np.exp(0.5 * v + 0.35 * np.sin(6 * v))


def flat(v):
    return np.ones_like(v)


def _usual_log_creatinine(age, male):
    return 0.4 * male - 0.2 * age


def _mean_concentration(curve):
    ages = _AGE * (np.arange(-199, 200, 2) / 200)
    usual = _usual_log_creatinine(ages, np.array([[-0.5], [0.5]]))
    return np.mean(curve(usual[..., None] + 0.6 * _NODES) @ _MASS)


def outcome(rng, eta, family):
    """The response's columns for a linear predictor."""
    n = len(eta)
    if family == "cox":
        death, end = rng.exponential(size=n) / np.exp(eta), rng.uniform(0, 2.5, n)
        return {"time": np.minimum(death, end), "event": (death <= end).astype(int)}
    draws = {
        "binomial": lambda: rng.binomial(1, expit(eta - 0.7)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
        "gaussian": lambda: rng.normal(5 + eta),
    }
    return {"y": draws[family]()}


def urine(
    rng,
    n=1000,
    family="binomial",
    *,
    logged=False,
    effect=1.0,
    curve=saturating,
    relative=False,
    noise=0.0,
    link=0.0,
    own_effect=0.0,
):
    """A biomarker x, diluted as the creatinine u is. Age and sex drive both.

    The slope is ``effect`` times 0.5 on x, or times 0.7 on log x. With ``relative``, x is
    multiplied by the dilution alone. ``noise`` is the SD of an error in log u, ``link``
    the true log x's slope on the log dilution, and ``own_effect`` the outcome's on log u.
    """
    age, male = rng.uniform(-_AGE, _AGE, n), rng.choice([-0.5, 0.5], n)
    dilution = rng.normal(0, 0.6, n)
    v = _usual_log_creatinine(age, male) + dilution
    true = np.exp(0.3 * age - 0.4 * male + link * dilution + rng.normal(0, 0.7, n))
    factor = (
        np.exp(dilution - 0.18) if relative else curve(v) / _mean_concentration(curve)
    )
    eta = effect * (0.7 * np.log(true) if logged else 0.5 * (true - 1.4))
    eta += 0.4 * age + 0.3 * male + own_effect * v
    columns = {
        "u": np.exp(v + rng.normal(0, noise, n)),
        "x": true * factor,
        "true_x": true,
    }
    return pd.DataFrame(
        {**columns, "age": age, "male": male, **outcome(rng, eta, family)}
    )


def sampled(rng, n=1000):
    """`urine`, sampled by y, x and u, in 15 strata of 2 clusters; ``w`` is the weight."""
    frame = urine(rng, 6 * n)
    pull = 0.9 * frame.y * (1 + np.log(frame.true_x).clip(-1, 1)) + 0.5 * np.log(
        frame.u
    )
    chance = np.exp(pull.clip(-1, 1.5))
    chance = (n * chance / chance.sum()).clip(upper=1)
    kept = frame.assign(w=1 / chance)[rng.random(len(frame)) < chance]
    unit = np.arange(len(kept)) % 30
    return kept.assign(stratum=unit // 2, psu=unit % 2)


def two_confounders(rng, n=200):
    """y = 4 + x + 0.5 z, with x and y distorted by the correlated u1 and u2."""

    def on_x(a, b):
        return np.exp(0.4 * a - 0.08 * a**2 + 0.3 * b)

    def on_y(a, b):
        return np.exp(0.1 * a - 0.15 * b + 0.03 * b**2)

    def levelled(curve):
        grid = curve(_NODES[:, None], 0.6 * _NODES[:, None] + 0.8 * _NODES)
        return curve(first, second) / (_MASS @ grid @ _MASS)

    first, z = rng.normal(size=(2, n))
    second = rng.normal(0.6 * first, 0.8)
    x = rng.lognormal(0.3 * z, 0.5)
    y = rng.normal(4 + x + 0.5 * z, 0.7)
    return pd.DataFrame(
        {
            "u1": np.exp(0.5 * first),
            "u2": np.exp(0.2 * second),
            "x": x * levelled(on_x),
            "y": y * levelled(on_y),
            "z": z,
            "true_x": x,
            "true_y": y,
        }
    )


def heavy_tailed(rng, n=200):
    """y = 4 + x. log x is 0.8 t(5), and 3% of the log-normal u are ten times too large."""
    v = rng.normal(0, 0.5, n) + np.log(10) * (rng.random(n) < 0.03)

    def levelled(curve):
        means = [curve(0.5 * _NODES + shift) @ _MASS for shift in (0, np.log(10))]
        return curve(v) / np.dot(means, [0.97, 0.03])

    x = np.exp(0.8 * rng.standard_t(5, n))
    y = rng.normal(4 + x)
    distorted = {
        "x": x * levelled(saturating),
        "y": y * levelled(lambda v: np.exp(0.3 * v)),
    }
    return pd.DataFrame({"u": np.exp(v), **distorted, "true_x": x, "true_y": y})


def centred(rng, n=200, *, shifted=False):
    """y = 1 + x, for an x of mean zero that a number u and a factor ``lab`` distort."""
    u, lab, x = rng.uniform(-1, 1, n), rng.integers(3, size=n), rng.normal(size=n)
    by_lab = np.array([0.7, 1.0, 1.3])[lab]
    seen = x + u + 2 * (by_lab - 1) if shifted else x * (1 + 0.6 * u) * by_lab
    return pd.DataFrame(
        {"u": u, "lab": np.array(list("abc"))[lab], "x": seen, "y": rng.normal(1 + x)}
    )


def at_detection_limit(table, share):
    """The lowest ``share`` of the readings are recorded as the limit over √2."""
    limit = table.x.quantile(share)
    return table.assign(x=table.x.where(table.x >= limit, limit / 2**0.5))
