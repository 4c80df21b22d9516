"""`lme`: the default bootstrap of a small study, and one ordinary fit of a large one."""

import time
import warnings

import numpy as np
import statsmodels.api as sm
from timing import Comparison, best_time, time_in_r

import calme

try:
    import glmm
except ImportError:
    glmm = None
try:
    import mixedlm_rs
except ImportError:
    mixedlm_rs = None

FORMULA = "y ~ x + w + (x | id)"
REPLICATES = 400
#: The slow peers run this many replicates, and their time is scaled up.
FEW = 3


def _adjusted(data, **options):
    return calme.lme(f"{FORMULA} | u", data, undistorted="w", **options)


def _bins_of_replicates(fit, replicates):
    """The arrays of every bin that calme's bootstrap fits, cut out ahead of the clock."""
    adjustment = fit._adjustment
    data, n = adjustment.binned.data, fit.ngroups
    rows_of = np.split(np.arange(fit.nobs), data.groups.starts[1:])
    problems = []
    for k in range(replicates):
        drawn = np.random.default_rng([0, k]).integers(n, size=n)
        counts = np.bincount(drawn, minlength=n)[None].astype(float)
        labels = adjustment.binned.make_bins(adjustment.rule, counts).labels[0][drawn]
        for label in np.unique(labels):
            members = drawn[labels == label]
            rows = np.concatenate([rows_of[i] for i in members])
            ids = np.repeat(np.arange(len(members)), data.groups.sizes[members])
            problems.append((data.y[rows], data.x[rows], ids, data.z[rows]))
    return problems


def _loop(fit, problems):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        for problem in problems:
            fit(*problem)
    return time.process_time() - start


def _by_class(model):
    return lambda y, x, ids, z: model(y, x, ids, exog_re=z).fit(reml=True)


def _by_glmm(y, x, ids, z):
    columns = {"y": y, "x": x[:, 1], "w": x[:, 2], "id": ids}
    return glmm.fit(columns, FORMULA, satterthwaite=False)


def _bootstrap():
    data = calme.simulate.mixed(200)
    fit, ours = _adjusted(data), best_time(lambda: _adjusted(data))
    binned = data.assign(
        bin=np.searchsorted(fit.bins["lower"], data["u"], side="right")
    )
    refit = time_in_r(
        """suppressMessages(library(lme4))
        fits <- lapply(split(d, d$bin), function(b) lmer(y ~ x + w + (x | id), b))
        drawn <- lapply(fits, function(f) simulate(f, use.u = TRUE)[[1]])""",
        "suppressMessages(Map(refit, fits, drawn))",
        binned,
    )
    bins = _bins_of_replicates(fit, REPLICATES)
    peers = {
        "glmm": glmm and _loop(_by_glmm, bins),
        "mixedlm-rs": mixedlm_rs and _loop(_by_class(mixedlm_rs.MixedLM), bins),
        "lme4 refit (scaled)": refit and refit * REPLICATES,
        "statsmodels (scaled)": _loop(
            _by_class(sm.MixedLM), _bins_of_replicates(fit, FEW)
        )
        * REPLICATES
        / FEW,
    }
    job = f"lme, 200 subjects, {len(fit.bins)} bins, {REPLICATES} replicates"
    return [Comparison(job, ours, peer, seconds, 10) for peer, seconds in peers.items()]


def _large():
    data = calme.simulate.mixed(50_000)
    ours = best_time(lambda: calme.lme(FORMULA, data).df)

    def with_mixedlm_rs():
        model = mixedlm_rs.MixedLM.from_formula(
            "y ~ x + w", data, re_formula="~ x", groups="id"
        )
        return model.fit(reml=True)

    peers = {
        "glmm": glmm and best_time(lambda: glmm.fit(data, FORMULA)),
        "mixedlm-rs": mixedlm_rs and best_time(with_mixedlm_rs),
        "lme4": time_in_r(
            "suppressMessages(library(lme4))", "lmer(y ~ x + w + (x | id), d)", data, 1
        ),
    }
    job = "ordinary mixed model, 50,000 subjects, with df"
    return [
        Comparison(job, ours, peer, seconds, 1.5) for peer, seconds in peers.items()
    ]


def comparisons():
    return [*_bootstrap(), *_large()]


def prepare(rows):
    data = calme.simulate.mixed(round(rows / 4.8))
    return lambda: _adjusted(data, n_boot=3)
