"""Studies with one row a subject, in which one confounder distorts y and x."""

import numpy as np
import pandas as pd
from scipy import special

import calme

#: Each confounder as a function of a uniform number, so that curves can be levelled.
CONFOUNDERS = {
    "uniform": lambda p: 2 + 4 * p,
    "normal": lambda p: 4 + 0.7 * special.ndtri(p),
    "skewed": lambda p: 4 * np.exp(0.7 * special.ndtri(p)),
    "outlying": lambda p: np.where(p < 0.99, 2 + 4 * p, 4000 * (p - 0.985)),
    "batches": lambda p: 2 + np.floor(5 * p),
}
_GRID = (np.arange(20_000) + 0.5) / 20_000


def paper(rng, n=350, distortion="multiplicative"):
    """`calme.simulate.partial`, whose undistorted z rises with u."""
    seed = int(rng.integers(2**31))
    return calme.simulate.partial(n, seed=seed, distortion=distortion)


def normal(rng, n):
    return rng.normal(size=n)


def heavy(rng, n):
    return rng.standard_t(3, n) / 3**0.5


def skewed(rng, n):
    return rng.exponential(size=n) - 1


def outlying(rng, n):
    """One error in a hundred is ten times as large."""
    return rng.normal(size=n) * np.where(rng.random(n) < 0.01, 10, 1)


def study(
    rng,
    n=400,
    *,
    confounder="uniform",
    x=lambda rng, n: rng.normal(2, 0.7, n),
    effect=lambda x: x,
    noise=normal,
    spread=lambda x: 1.0,
    level=4.0,
    link=0.0,
    z_link=0.0,
    blur=0.0,
    rare=0.5,
):
    """y = ``level`` + ``effect``(x) + 0.5 z + 0.5 g + noise; z and g are not distorted.

    ``link`` and ``z_link`` are the slopes of the true x and of z on u's normal score.
    ``blur`` is the SD of an error in log u, and ``rare`` the share with g.
    """
    quantile, p = CONFOUNDERS[confounder], rng.random(n)
    u, score = quantile(p), special.ndtri(p)
    true, z = x(rng, n) + link * score, rng.normal(z_link * score)
    g = rng.random(n) < rare
    y = level + effect(true) + 0.5 * z + 0.5 * g + spread(true) * noise(rng, n)
    phi, psi = (
        curve(u) / curve(quantile(_GRID)).mean()
        for curve in (lambda u: u**2 / (1 + (u / 8) ** 2), lambda u: u / (1 + u / 4))
    )
    seen = {"y": y * psi, "x": true * phi, "u": u * rng.lognormal(0, blur, n)}
    return pd.DataFrame({**seen, "z": z, "g": g, "true_x": true, "true_y": y})


def lognormal(rng, n):
    return rng.lognormal(0.5, 0.7, n)


def positive(rng, n):
    return rng.gamma(8, 0.25, n)


def curved(rng, n=1000):
    """y = 4 + x + x² + noise, with the curves of the mixed-model paper on x."""
    u, x = rng.uniform(2, 6, n), rng.normal(2, 0.7, n)
    y = rng.normal(4 + x * (1 + x))
    return pd.DataFrame({"u": u, "x": x * (3 * u - 1) ** 2 / 133, "y": y * (u + 3) / 7})


def diluted(rng, n=400, *, response=False):
    """`study`'s model, with x, and perhaps y, in proportion to a log-normal u."""
    table, u = (
        study(rng, n, x=positive, spread=lambda _: 0.7),
        rng.lognormal(-0.245, 0.7, n),
    )
    return table.assign(
        u=u, x=table.true_x * u, y=table.true_y * (u if response else 1)
    )


def weighted(rng, n=400):
    """`study`, with means of 1 to 9 readings for the response; ``w`` is their number."""
    w = rng.integers(1, 10, n)
    return study(rng, n, spread=lambda _: 2 / np.sqrt(w)).assign(w=w)


def in_clusters(rng, clusters=40, size=10):
    """`study`, whose errors and true x are shared in part within a ``site``."""
    site = np.repeat(np.arange(clusters), size)

    def shared(rng, n):
        return (rng.normal(size=clusters)[site] + rng.normal(size=n)) / 2**0.5

    table = study(
        rng, len(site), x=lambda rng, n: 2 + 0.7 * shared(rng, n), noise=shared
    )
    return table.assign(site=site)


def surveyed(rng, n=600):
    """`study`, sampled more often where the error and x are both large."""
    frame = study(rng, 4 * n)
    error = frame.true_y - 4 - frame.true_x - 0.5 * frame.z - 0.5 * frame.g
    chance = 0.08 + 0.34 * special.expit(2 * error * (frame.true_x - 2) + frame.u - 4)
    return frame.assign(w=1 / chance)[rng.random(len(frame)) < chance]
