"""Studies in which a regression changes with time, for `calme.vcm`."""

import numpy as np
import pandas as pd

#: Months of a trial's visits, as shares of its year.
UNEVEN = np.array([0, 0.5, 1, 2, 3, 6, 9, 12]) / 12


def intercept(t):
    return 2 + 2 * t


def wave(t):
    return 1 + np.sin(2 * np.pi * t)


def plateau(t):
    """An effect that comes on early, and then stays."""
    return 2 - 1.5 * np.exp(-5 * t)


def normal(rng, size):
    return rng.normal(size=size)


def heavy(rng, size):
    """Student's t on 3 degrees of freedom, with variance 1."""
    return rng.standard_t(3, size) / np.sqrt(3)


def skewed(rng, size):
    """A log-normal variable with mean 0, variance 1 and skewness 2.9."""
    spread = np.exp(0.49)
    return (rng.lognormal(-0.245, 0.7, size) - 1) / np.sqrt(spread - 1)


def contaminated(rng, size):
    """One value in 100 has ten times the SD."""
    return rng.normal(size=size) * np.where(rng.random(size) < 0.01, 10, 1)


def latent(rng, n=200, times=6, *, slope=wave, predictor=normal, error=normal):
    """Undistorted ``x``, ``y`` and its error ``e``; half of each variance is between subjects.

    ``times`` is a number of evenly spaced visits from 0 to 1, their times, or an
    (n, visits) array of each subject's.
    """
    times = np.linspace(0, 1, times) if np.isscalar(times) else times
    t = np.broadcast_to(times, (n, times.shape[-1])).ravel()
    subject = np.repeat(np.arange(n), times.shape[-1])
    x = 3 + 0.7 * (predictor(rng, n)[subject] + predictor(rng, len(t)))
    e = 0.5 * (rng.normal(size=n)[subject] + error(rng, len(t)))
    y = intercept(t) + slope(t) * x + e
    return pd.DataFrame({"id": subject, "t": t, "x": x, "y": y, "e": e})


def per_subject(table, values):
    return values[table["id"]]


def multiplied(table, u):
    """Distort by curves that average 1 when ``u`` is uniform from 2 to 6."""
    return table.assign(
        u=u, y=table["y"] * (u + 3) / 7, x=table["x"] * 3 * (u + 1) ** 2 / 79
    )


def distorted(rng, table):
    """Distort by a confounder that is fixed for each subject."""
    return multiplied(
        table, per_subject(table, rng.uniform(2, 6, table["id"].max() + 1))
    )


def cohort(rng, n=200, times=6, **options):
    """Fit ``y ~ x | u``: the curves are `intercept` and the slope, by default `wave`."""
    return distorted(rng, latent(rng, n, times, **options))


def irregular(rng, n=200):
    """Each subject is seen at four times of their own."""
    return cohort(rng, n, rng.random((n, 4)))


def missed_visits(rng):
    table = cohort(rng, 150, 8)
    return table[rng.random(len(table)) > 0.3]


def dropout(rng, *, on_errors=False):
    """Each visit is the last for about one subject in six: by chance, or if ``y`` is low."""
    table = cohort(rng)
    leaves = table["e"] < -0.6 if on_errors else rng.random(len(table)) < 1 / 6
    last = table["t"].where(leaves, 1).groupby(table["id"]).transform("min")
    return table[table["t"] <= last]


def with_errors(rng, table, e):
    """A distorted study, from a `latent` one with other errors."""
    return distorted(rng, table.assign(y=table["y"] - table["e"] + e, e=e))


def unequal_variances(rng):
    """The error's SD grows fivefold over time, and in proportion to ``x``."""
    table = latent(rng)
    return with_errors(
        rng, table, table["e"] * (0.4 + 1.6 * table["t"]) * table["x"] / 3
    )


def wandering(rng, n=100, times=12):
    """As in growth, each subject's error is a random walk."""
    walks = rng.normal(0, 0.4, (n, times)).cumsum(axis=1)
    return with_errors(rng, latent(rng, n, times), walks.ravel())


def own_slopes(rng, n=200):
    """Subjects' slopes differ, with SD 0.4."""
    table = latent(rng, n)
    slopes = per_subject(table, rng.normal(0, 0.4, n))
    return with_errors(rng, table, table["e"] + slopes * table["x"])


def skewed_confounder(rng, n=500):
    """A log-normal confounder, of which the distortions are powers."""
    table, sd = latent(rng, n), 0.7
    u = per_subject(table, rng.lognormal(0, sd, n))
    psi, phi = (u**k * np.exp(-((k * sd) ** 2) / 2) for k in (0.3, 0.7))
    return table.assign(u=u, y=table["y"] * psi, x=table["x"] * phi)


def changing_confounder(rng, n=200, *, drift=0.0):
    """30% of its variance is within subjects, and its mean moves by ``drift`` SDs."""
    table = latent(rng, n)
    u = per_subject(table, rng.normal(0, 0.7**0.5, n)) + rng.normal(
        0, 0.3**0.5, len(table)
    )
    u = u + drift * (table["t"] - 0.5)
    shifts = drift * (table["t"].unique() - 0.5)
    psi, phi = (
        np.exp(k * u - k * k / 2) / np.exp(k * shifts).mean() for k in (0.15, 0.35)
    )
    return table.assign(u=u, y=table["y"] * psi, x=table["x"] * phi)


def confounder_at_baseline(rng):
    table = cohort(rng)
    return table.assign(u=table["u"].where(table["t"] == 0))


def linked_confounder(rng, n=200):
    """The undistorted ``x`` has a correlation of 0.4 with the confounder."""
    table = latent(rng, n)
    u = per_subject(table, rng.uniform(2, 6, n))
    lift = 0.37 * (u - 4)
    y = table["y"] + wave(table["t"]) * lift
    return multiplied(table.assign(x=table["x"] + lift, y=y), u)


def crossing(rng):
    """The mean of ``x`` falls from 1.3 to -0.7."""
    table = latent(rng)
    fall = 1.7 + 2 * table["t"]
    y = table["y"] - wave(table["t"]) * fall
    return distorted(rng, table.assign(x=table["x"] - fall, y=y))


def shifted(rng, n=200, *, scaled_response=False):
    """The distortion of ``x`` is added, and so by default is that of ``y``."""
    table = latent(rng, n)
    u = per_subject(table, rng.uniform(2, 6, n))
    y = table["y"] * (u + 3) / 7 if scaled_response else table["y"] + 0.8 * (u - 4)
    return table.assign(u=u, x=table["x"] + 0.6 * (u - 4), y=y)


def arms(rng, n=120, *, own_times=False):
    """Fit ``y ~ x + arm | u``: the three arms do not differ, and the slope is always 1."""
    table = cohort(rng, n, rng.random((n, 4)) if own_times else 6, slope=np.ones_like)
    return table.assign(arm=np.array(list("abc"))[table["id"] % 3])


def transformed(rng, term, n=300):
    """The response is linear in ``term(x)``, and ``x`` is log-normal."""
    table = latent(rng, n)
    x = 2 * np.exp(0.35 * (table["x"] - 3))
    y = intercept(table["t"]) + wave(table["t"]) * term(x) + table["e"]
    return distorted(rng, table.assign(x=x, y=y))


def logged_response(rng, n=200):
    """Fit ``log(y) ~ x | u``. The logarithm of y's distortion averages 0."""
    table = latent(rng, n)
    u = per_subject(table, rng.uniform(2, 6, n))
    return multiplied(table, u).assign(y=np.exp(table["y"] + 0.3 * (u - 4)))
