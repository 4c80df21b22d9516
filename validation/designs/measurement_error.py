"""Studies whose predictor x is read with error, beside an exact z that goes with it."""

import numpy as np
import pandas as pd
from scipy.special import expit

Z_SLOPE = 0.5


def normal(rng, n):
    return rng.normal(size=n)


def skewed(rng, n):
    return (rng.gamma(2, 1, n) - 2) / 2**0.5


def heavy(rng, n):
    return rng.standard_t(5, n) * 0.6**0.5


def response(rng, eta, family, *, level=0.0, events=0.5):
    """The response's columns. A Cox study ends when the share ``events`` have had one."""
    if family == "cox":
        death = rng.exponential(size=len(eta)) / np.exp(eta)
        end = np.quantile(death, events)
        return {"time": np.minimum(death, end), "event": (death <= end).astype(int)}
    draws = {
        "gaussian": lambda: rng.normal(level + eta),
        "binomial": lambda: rng.binomial(1, expit(level + eta)),
        "poisson": lambda: rng.poisson(np.exp(level + eta)),
    }
    return {"y": draws[family]()}


def study(
    rng,
    n=500,
    family="gaussian",
    *,
    slope=1.0,
    sd=0.6,
    repeated=0.3,
    true=normal,
    error=normal,
    **outcome,
):
    """x has an SD of 1, and a correlation of 0.5 with z.

    ``w`` reads x with an error of this ``sd``, a number or a function of the generator and
    x. ``w2`` reads it again in the share ``repeated`` of the rows.
    """
    z = rng.normal(size=n)
    x = 0.5 * z + 0.75**0.5 * true(rng, n)
    sd = sd(rng, x) if callable(sd) else sd
    first, second = (x + sd * error(rng, n) for _ in range(2))
    columns = {"x": x, "z": z, "sd": sd, "w": first, "every_w2": second}
    columns["w2"] = np.where(rng.random(n) < repeated, second, np.nan)
    return pd.DataFrame(
        columns | response(rng, slope * x + Z_SLOPE * z, family, **outcome)
    )


def repeated_if(condition, rng, **design):
    """`study`, with a second reading where ``condition`` of the table is true."""
    table = study(rng, **design)
    return table.assign(w2=table.every_w2.where(condition(table)))


def with_drift(rng):
    """The second reading is 0.5 lower, as a blood pressure's is."""
    table = study(rng)
    return table.assign(w2=table.w2 - 0.5)


def with_shared_error(rng):
    """A third of the error's variance is the same in both readings."""
    table = study(rng, sd=0.49)
    shared = rng.normal(0, 0.35, len(table))
    return table.assign(w=table.w + shared, w2=table.w2 + shared)


def two_terms(rng, n=500):
    """y = x - 0.5 v. Both are read twice, and errors of one sitting are correlated."""
    x = rng.normal(size=n)
    v = rng.normal(0.5 * x, 0.9)
    columns = {"y": rng.normal(x - 0.5 * v)}
    for sitting in ("", "2"):
        shared = rng.normal(0, 0.4, n)
        columns |= {
            f"{name}{sitting}": rng.normal(value + shared, 0.4)
            for name, value in (("w", x), ("v", v))
        }
    return pd.DataFrame(columns)


def surveyed(rng, n=600):
    """`study`, sampled more often where x is extreme and y is high."""
    frame = study(rng, 4 * n)
    chance = 0.08 + 0.34 * expit(frame.x**2 + frame.y - 1)
    return frame.assign(weight=1 / chance)[rng.random(len(frame)) < chance]


def in_strata(rng, n=600):
    """A Cox study in four sites, which differ in x and in their hazards."""
    site = np.arange(n) % 4
    x = rng.normal(site, 0.9)
    columns = {"site": site, "w": rng.normal(x, 0.6)}
    return pd.DataFrame(columns | response(rng, 0.4 * x - 0.2 * site, "cox"))


def visits(rng, n=100, *, between=0.5, missed=0.0, baseline=False, repeated=0.3):
    """Five visits, with the share ``between`` of x's variance between subjects.

    z goes with x between subjects only. With ``baseline``, x is read once for a subject.
    The share ``repeated`` of the subjects have a second reading.
    """
    subject, time = np.divmod(np.arange(5 * n), 5)
    own, rows = rng.normal(size=n)[subject], 5 * n
    x = between**0.5 * own + (1 - between) ** 0.5 * rng.normal(size=rows)
    z = rng.normal(0.7 * own + rng.normal(0, 0.7, n)[subject], 0.7)
    errors = (
        rng.normal(0, 0.6, (2, n))[:, subject]
        if baseline
        else rng.normal(0, 0.6, (2, rows))
    )
    again = (rng.random(n) < repeated)[subject]
    y = rng.normal(x + Z_SLOPE * z + rng.normal(size=n)[subject])
    table = pd.DataFrame({"id": subject, "z": z, "y": y, "w": x + errors[0]})
    table["w2"] = np.where(again, x + errors[1], np.nan)
    return table[(rng.random(rows) >= missed) | (time == 0)]


def carried_forward(rng):
    """`visits`, with the first reading copied to all but the last."""
    table = visits(rng, between=0.95)
    first = table.groupby("id").w.transform("first")
    return table.assign(w=first.where(table.index % 5 < 4, table.w))
