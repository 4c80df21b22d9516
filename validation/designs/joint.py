"""Studies with a repeated marker, and an endpoint that depends on its true trajectory."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

_PAPER_COVARIANCE = np.array([[1.0, -0.2], [-0.2, 0.64]])
_SURVIVAL_MEAN = np.array([4.173, -0.0103])
_SURVIVAL_COVARIANCE = np.array([[1.24, -0.0114], [-0.0114, 0.003]])
DENSE, SPARSE = (0, 2, 4, *range(8, 81, 8)), (0, 8, 24, 48, 72)


@dataclass(frozen=True)
class Errors:
    """How a marker departs from its line. Sizes are in SDs of the error."""

    tails: float = np.inf  #: degrees of freedom of a t
    outliers: float = 0  #: added to one reading in 500
    spread: float = 0  #: the log SD rises by this for each SD of the true value
    serial: float = 0  #: the correlation of neighbouring visits
    bend: float = 0  #: the height of a parabola that all subjects share

    def draw(self, rng, true, elapsed):
        """Errors of about unit variance at (n, visits) shares of the study's length."""
        errors = rng.normal(size=true.shape)
        for j in range(1, true.shape[1]):
            fresh = np.sqrt(1 - self.serial**2) * errors[:, j]
            errors[:, j] = self.serial * errors[:, j - 1] + fresh
        if np.isfinite(self.tails):
            errors *= np.sqrt((self.tails - 2) / rng.chisquare(self.tails, true.shape))
        score = (true - true.mean()) / true.std()
        errors *= np.exp(self.spread * (score - self.spread))
        errors += self.outliers * (rng.random(true.shape) < 0.002)
        return errors + self.bend * parabola(elapsed)


def parabola(elapsed):
    return 4 * elapsed * (1 - elapsed)


NORMAL = Errors()


def features(rng, n, shape, covariance):
    """Centred levels and slopes with the given covariance: (n, 2)."""
    white = rng.normal(size=(n, 2))
    if shape == "bimodal":
        apart = np.array([np.sqrt(0.8 * covariance[0, 0]), 0])
        factor = np.linalg.cholesky(covariance - np.outer(apart, apart))
        return np.outer(rng.choice([-1, 1], n), apart) + white @ factor.T
    if shape in ("exponential", "fanning"):
        white[:, 0] = rng.exponential(size=n) - 1
    if shape == "fanning":
        white[:, 1] *= (white[:, 0] + 2) / np.sqrt(5)
    if shape == "t":
        white *= np.sqrt(3 / rng.chisquare(5, (n, 1)))
    return white @ np.linalg.cholesky(covariance).T


def endpoint(
    rng,
    n=500,
    *,
    shape="normal",
    family="binomial",
    beta=(-2.5, 3, 2),
    errors=NORMAL,
    missed=0.05,
    dropout=None,
    shrink=1,
):
    """Li, Zhang and Davidian's design: `y ~ 1` on `w ~ t | id`, with five visits.

    ``dropout`` ends the visits after a high ``"reading"``, or early for those with a
    high ``"endpoint"``. ``shrink`` divides the times, which makes slopes hard to measure.
    """
    x = 0.5 + features(rng, n, shape, _PAPER_COVARIANCE)
    y = _outcome(rng, family, beta[0] + x @ beta[1:])
    t = rng.normal(np.arange(5), np.sqrt(0.1), (n, 5)) / shrink
    true = x[:, :1] + x[:, 1:] * t
    w = true + np.sqrt(0.5) * errors.draw(rng, true, t * shrink / 4)
    seen = rng.random(t.shape) >= missed
    if dropout == "reading":
        seen[:, 2:] &= np.cumsum(w[:, 1:-1] > 3, axis=1) == 0
    if dropout == "endpoint":
        seen[:, 3:] &= ((y <= y.mean()) | (rng.random(n) < 0.5))[:, None]
    return _long(seen, {"t": t, "w": w}, {"y": y})


def weak_marker(rng, n=1500, *, slope_sd=0.25, errors=NORMAL, family="binomial"):
    """Three close visits, and a marker that has no effect: `y ~ 1` on `w ~ t | id`."""
    t = np.tile([-0.6, 0, 0.6], (n, 1))
    level, slope = rng.normal(0, [[[1]], [[slope_sd]]], (2, n, 1))
    w = 6 + level + slope * t + 0.55 * errors.draw(rng, level + 0 * t, 0.5 + t / 1.2)
    y = _outcome(rng, family, np.full(n, special.logit(0.17)))
    return _long(np.ones(t.shape, bool), {"t": t, "w": w}, {"y": y})


def two_markers(rng, n=500, *, family="gaussian", correlation=0.6):
    """`y ~ 1` on `a ~ t | id` and `b ~ t | id`: 1, 0.5, -0.7 and 0.4.

    Each marker is missed at 15% of six visits, whether or not the other is.
    """
    common = features(rng, n, "normal", _PAPER_COVARIANCE)
    other = 0.4 * common + np.sqrt(0.84) * features(rng, n, "normal", _PAPER_COVARIANCE)
    y = _outcome(rng, family, common @ [1, 0.5] + other @ [-0.7, 0.4])
    t = rng.normal(np.arange(6), np.sqrt(0.1), (n, 6))
    markers = _read_together(rng, [common, other], t, 0.5, correlation, missed=0.15)
    return _long(np.ones(t.shape, bool), {"t": t, **markers}, {"y": y})


def survival(
    rng,
    n=200,
    *,
    sparse=False,
    shape="normal",
    effect=-1.0,
    errors=NORMAL,
    censoring_slope=0.0,
    rounding=0,
    ageing=1.0,
    slope_scale=1.0,
    fading=False,
):
    """`Surv(time, event) ~ z` on `w ~ t | id`: 0.5 on z, and ``effect`` on the true w.

    After Tsiatis and Davidian (2001). ``ageing`` is the Weibull shape of the baseline. With
    ``fading``, z raises the hazard until week 28 and then lowers it.
    """
    x = _SURVIVAL_MEAN + features(rng, n, shape, _SURVIVAL_COVARIANCE) * [
        1,
        slope_scale,
    ]
    z, visits = rng.integers(2, size=n), np.array(SPARSE if sparse else DENSE, float)
    variance, onset = (0.6, 0) if sparse else (0.3, 16)
    bend = np.sqrt(variance) * errors.bend

    def log_hazard(t):
        true = x[:, :1] + x[:, 1:] * t + bend * parabola(t / 80)
        baseline = (ageing - 1) * np.log(t / 40) - (1 + effect) * _SURVIVAL_MEAN[0]
        return (
            baseline
            + effect * true
            + 0.5 * z[:, None] * (np.where(t < 28, 3, -1) if fading else 1)
        )

    speed = np.exp(censoring_slope * (x[:, 1] - _SURVIVAL_MEAN[1]) / np.sqrt(0.003))
    time, event = _follow(rng, log_hazard, onset, rng.exponential(110, n) * speed)
    t = np.tile(visits, (n, 1))
    true = x[:, :1] + x[:, 1:] * t
    w = true + np.sqrt(variance) * errors.draw(rng, true, t / 80)
    seen = ((rng.random(t.shape) > 0.1) | (t == 0)) & (t < time[:, None])
    if rounding:
        time = np.ceil(time / rounding) * rounding
    return _long(seen, {"t": t, "w": w}, {"z": z, "time": time, "event": event})


def true_survival(t, w, *, z, until):
    """In the dense `survival` design, from the last of the readings ``w`` at times ``t``."""
    design = np.column_stack([np.ones(len(t)), t])
    prior = np.linalg.inv(_SURVIVAL_COVARIANCE)
    covariance = np.linalg.inv(prior + design.T @ design / 0.3)
    mean = covariance @ (prior @ _SURVIVAL_MEAN + design.T @ w / 0.3)
    grid = np.reshape(np.meshgrid(*[np.linspace(-6, 6, 60)] * 2), (2, -1))
    level, slope = mean[:, None] + np.linalg.cholesky(covariance) @ grid
    mass = np.exp(-(grid**2).sum(axis=0) / 2)

    def alive(time):
        exposure = (np.exp(-slope * 16) - np.exp(-slope * time)) / slope
        return mass @ np.exp(-np.exp(0.5 * z - level) * exposure)

    return alive(until) / alive(t[-1])


def two_marker_survival(rng, n=200):
    """`Surv(time, event) ~ 1` on `a ~ t | id` and `b ~ t | id`: -1 and 0.5."""
    first, second = (features(rng, n, "normal", _SURVIVAL_COVARIANCE) for _ in "ab")
    x = [_SURVIVAL_MEAN + first, 0.4 * first + np.sqrt(0.84) * second]
    risk = -x[0] + 0.5 * x[1]
    time, event = _follow(
        rng, lambda t: risk[:, :1] + risk[:, 1:] * t, 16, rng.exponential(110, n)
    )
    t = np.tile(np.array(DENSE, float), (n, 1))
    markers = _read_together(rng, x, t, 0.3, 0.6, missed=0.1)
    return _long(t < time[:, None], {"t": t, **markers}, {"time": time, "event": event})


def _read_together(rng, lines, t, variance, correlation, *, missed):
    shared, own = rng.normal(0, np.sqrt(variance), (2, *t.shape))
    errors = [shared, correlation * shared + np.sqrt(1 - correlation**2) * own]
    return {
        name: np.where(
            rng.random(t.shape) < missed, np.nan, x[:, :1] + x[:, 1:] * t + e
        )
        for name, x, e in zip("ab", lines, errors, strict=True)
    }


def _follow(rng, log_hazard, onset, censored):
    """Times and statuses up to week 80, for a hazard that is constant in each half week."""
    starts = np.arange(onset, 80, 0.5)
    rises = 0.5 * np.exp(log_hazard(starts + 0.25))
    total, needed = rises.cumsum(axis=1), rng.exponential(size=len(censored))
    step = np.minimum((total < needed[:, None]).sum(axis=1), len(starts) - 1)
    at = np.arange(len(step)), step
    death = starts[step] + 0.5 * (1 - (total[at] - needed) / rises[at])
    censored = np.minimum(censored, 80)
    return np.minimum(death, censored), (death <= censored).astype(int)


def _outcome(rng, family, eta):
    if family == "binomial":
        return rng.binomial(1, special.expit(eta))
    if family == "gaussian":
        return rng.normal(eta)
    if family == "skewed":
        return eta + rng.exponential(size=len(eta)) - 1
    frailty = rng.gamma(2, 0.5, len(eta)) if family == "overdispersed" else 1
    return rng.poisson(np.exp(eta) * frailty)


def _long(seen, by_visit, by_subject):
    subject = np.nonzero(seen)[0]
    return pd.DataFrame(
        {
            "id": subject,
            **{name: values[seen] for name, values in by_visit.items()},
            **{name: values[subject] for name, values in by_subject.items()},
        }
    )
