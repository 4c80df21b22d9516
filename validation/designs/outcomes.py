"""Studies with a binary, count or censored outcome, and nothing to correct."""

import numpy as np
import pandas as pd
from scipy.special import expit


def predictors(rng, n, *, skewed=False):
    """x and a two-armed g, and the linear predictor 0.5 x + 0.4 g."""
    x = rng.lognormal(0, 0.6, n) - 1.2 if skewed else rng.normal(size=n)
    table = pd.DataFrame({"x": x, "g": np.arange(n) % 2})
    return table, 0.5 * x + 0.4 * table.g.to_numpy()


def binary(rng, n=500, *, level=-0.7, effect=1.0, skewed=False):
    table, eta = predictors(rng, n, skewed=skewed)
    return table.assign(y=rng.binomial(1, expit(level + effect * eta)))


def litters(rng, n=100, *, correlation=0.0):
    """Events out of 5 to 20 trials, which share a beta-distributed risk."""
    table, eta = predictors(rng, n)
    risk, total = expit(eta - 0.7), rng.integers(5, 21, n)
    if correlation:
        size = 1 / correlation - 1
        risk = rng.beta(risk * size, (1 - risk) * size)
    return table.assign(events=rng.binomial(total, risk), total=total)


def counts(rng, n=300, *, alpha=0.0, zeros=0.0, level=0.7):
    """Counts over ``years`` of follow-up; the share ``zeros`` can have none."""
    table, eta = predictors(rng, n)
    years = rng.uniform(0.5, 2, n)
    mean = years * np.exp(level + eta) * (rng.random(n) >= zeros)
    if alpha:
        mean *= rng.gamma(1 / alpha, alpha, n)
    return table.assign(y=rng.poisson(mean), years=years)


def clustered(rng, clusters=30, size=20):
    """Counts in clusters that share a rate and an arm."""
    cluster = np.repeat(np.arange(clusters), size)
    x, g = rng.normal(size=len(cluster)), cluster % 2
    eta = 0.5 * x + 0.4 * g + rng.normal(0, 0.4, clusters)[cluster]
    return pd.DataFrame(
        {"x": x, "g": g, "cluster": cluster, "y": rng.poisson(np.exp(eta))}
    )


def censored(
    rng, n=300, *, effect=1.0, end=2.5, skewed=False, crossing=False, dropout=0.0
):
    """With ``crossing``, the arms' hazards cross. ``dropout`` censors large x early."""
    table, eta = predictors(rng, n, skewed=skewed)
    death = rng.exponential(size=n) * np.exp(-effect * eta)
    if crossing:
        death **= np.where(table.g, 0.6, 1.2)
    last = rng.uniform(0, end, n) * np.exp(-dropout * table.x)
    return table.assign(time=np.minimum(death, last), event=1 * (death <= last))


def entering_late(rng, n=600):
    """Only those who outlive their time of entry are seen."""
    table = censored(rng, n, end=4).assign(entry=rng.uniform(0, 0.8, n))
    return table[table.time > table.entry]


def in_periods(table, width):
    """Times known only to the period. Censored subjects were seen to its end."""
    periods = np.where(
        table.event, np.ceil(table.time / width), np.floor(table.time / width)
    )
    return table.assign(time=periods)
