"""Coefficients that change with time: `vcm`.

The model assumes that:

- the curves are smooth, and each time has about 20 subjects or more;
- subjects are independent, while their errors may have any distribution and correlation;
- which visits are missed does not depend on the errors;
- the confounder is independent of the undistorted values and of the errors;
- the distortions average 1 at each time, or are added and average 0;
- no distorted predictor has a mean near zero.

A curve's figures are averages over the visits. Its `band` must hold the whole curve,
between visits too, in at least 90% of data sets, and `raw` is the estimate of step 1.
Unless a row says otherwise, 200 subjects have six visits, and the slope is 1 + sin 2πt.
"""

from functools import partial

import numpy as np

import calme
from validation.designs import vcm as designs
from validation.trial import Reading, Trial, null_test

_GRID_POINTS = 41
_PAPER = {
    "Intercept": lambda t: 15 + 8.7 * np.sin(2 * np.pi * t),
    "x1": lambda t: 1 + 11.2 * t,
    "x2": lambda t: 1 + 2 * t**2 + 11.3 * (1 - t) ** 3,
}


def fitted(formula="y ~ x | u", time="t", **options):
    return partial(calme.vcm, formula, time=time, group="id", **options)


def curves(truths, fit, data):
    """Each curve at the visits; and for the last term, its band and raw estimates."""
    table, readings = fit.curves(), {}
    for term, curve in truths.items():
        part = table[table["term"] == term]
        truth = curve(part["at"].to_numpy())
        covered = (part["conf_low"] <= truth) & (truth <= part["conf_high"])
        readings[term] = Reading(
            estimate=part["estimate"].to_numpy(),
            truth=truth,
            covered=covered.to_numpy(),
        )
    times = data[fit.params.index.name]
    grid = np.union1d(part["at"], np.linspace(times.min(), times.max(), _GRID_POINTS))
    band = fit.curves(grid).query("term == @term")
    inside = (band["band_low"] <= curve(grid)) & (curve(grid) <= band["band_high"])
    raw = fit.raw_params[term].to_numpy()
    return readings | {
        f"{term}, band": Reading(
            estimate=np.nan, truth=1, covered=inside.all(), wanted=(0.9, 1)
        ),
        f"{term}, raw": Reading(estimate=raw, truth=truth, judged=False),
    }


def whole_curves(fit, data):
    return {
        "arm is zero": null_test(fit.anova().loc["arm", "p_value"]),
        "x is constant": null_test(fit.anova("constant").loc["x", "p_value"]),
    }


def predictions(fit, data):
    """Of the mean at typical values of x, and of new subjects' responses."""
    new = designs.latent(np.random.default_rng(int(1e6 * abs(data["y"].iloc[0]))), 20)
    readings = {}
    for interval, true in (
        ("confidence", new["y"] - new["e"]),
        ("prediction", new["y"]),
    ):
        table = fit.predict(new, adjusted=True, interval=interval)
        covered = true.between(table["conf_low"], table["conf_high"])
        readings[f"predict, {interval}"] = Reading(
            estimate=table["estimate"].to_numpy(),
            truth=true.to_numpy(),
            covered=covered.to_numpy(),
        )
    return readings


def truth(slope=designs.wave, term="x"):
    return partial(curves, {"Intercept": designs.intercept, term: slope})


def trial(name, simulate, fit=None, readings=None, **more):
    return Trial(
        name=name,
        simulate=simulate,
        fit=fit or fitted(),
        truth=readings or truth(),
        **more,
    )


def cohort(n=200, times=6, **options):
    return partial(designs.cohort, n=n, times=times, **options)


def paper(model, rng):
    return calme.simulate.varying(model=model, seed=int(rng.integers(2**31)))


def ripple(t):
    return 1 + 0.15 * np.sin(2 * np.pi * t)


def on_transform(name, term, function, *, also="", method=None, **more):
    """``also`` holds further terms of the formula, whose coefficients are 0."""
    fit = fitted(f"y ~ {also}{term} | u", method=method)
    simulate = partial(designs.transformed, term=function)
    return trial(name, simulate, fit, truth(term=term), sets=100, **more)


_PLATEAU = {"readings": truth(designs.plateau)}
_ON_PAPER = fitted("y ~ x1 + x2 | u", "time"), partial(curves, _PAPER)
_ARMS = fitted("y ~ x + arm | u"), whole_curves
_DIRECT = fitted(method="direct")

_VISITS = [
    trial("1,000 subjects", cohort(1000), sets=100),
    trial("100 subjects", cohort(100)),
    trial("30 subjects", cohort(30)),
    trial("12 subjects", cohort(12), fitted(min_subjects=0), expect="warns", sets=50),
    trial("Three visits", cohort(100, 3, slope=designs.plateau), **_PLATEAU),
    trial(
        "Uneven visits", cohort(100, designs.UNEVEN, slope=designs.plateau), **_PLATEAU
    ),
    trial("50 subjects, 25 visits", cohort(50, 25)),
    trial("Four irregular visits each", designs.irregular, sets=100),
    trial("30% of visits missed", designs.missed_visits),
    trial("Dropout by chance", designs.dropout),
    trial(
        "Dropout after a low response",
        partial(designs.dropout, on_errors=True),
        expect="warns",
        sets=50,
    ),
    trial(
        "A bend the size of the noise",
        cohort(60, 8, slope=ripple),
        readings=truth(ripple),
    ),
    trial("The paper's Model I", partial(paper, "I"), *_ON_PAPER),
    trial("The paper's Model II, additive", partial(paper, "II"), *_ON_PAPER),
]
_ERRORS = [
    trial(
        "Skewed predictor and errors",
        cohort(predictor=designs.skewed, error=designs.skewed),
    ),
    trial("Heavy-tailed errors", cohort(error=designs.heavy)),
    trial("Outliers", cohort(error=designs.contaminated)),
    trial("Unequal variances", designs.unequal_variances),
    trial("Errors that are random walks", designs.wandering),
    trial("Subjects with slopes of their own", designs.own_slopes),
]
_DISTORTIONS = [
    trial("No confounder, 50 subjects", partial(designs.latent, n=50), fitted("y ~ x")),
    trial("A skewed confounder", designs.skewed_confounder),
    trial(
        "A confounder on one row per subject", designs.confounder_at_baseline, sets=100
    ),
    trial("A confounder that changes by visit", designs.changing_confounder),
    trial(
        "A confounder whose mean drifts by 1 SD",
        partial(designs.changing_confounder, drift=1),
        expect="warns",
        sets=50,
    ),
    trial(
        "The same, by 0.25 SD",
        partial(designs.changing_confounder, drift=0.25),
        expect="warns",
        sets=100,
    ),
    trial("Additive distortion", designs.shifted),
    trial(
        "A predictor whose mean passes zero", designs.crossing, expect="warns", sets=50
    ),
    on_transform("A square, beside x", "I(x ** 2)", np.square, also="x + "),
    on_transform("A logarithm", "log(x)", np.log),
    on_transform(
        "A transform that cannot be undone", "log(x + 1)", np.log1p, expect="warns"
    ),
    trial(
        "A logged response", designs.logged_response, fitted("log(y) ~ x | u"), sets=100
    ),
    trial(
        "A predictor linked to the confounder",
        designs.linked_confounder,
        expect="shortfall",
        reason="The link looks like distortion in the data, and is removed with it.",
        sets=100,
    ),
    trial(
        "A scaled response and a shifted predictor",
        partial(designs.shifted, scaled_response=True),
        expect="shortfall",
        reason="The average of the local slopes assumes that if the response is scaled, "
        "the predictors are too.",
        sets=100,
    ),
]
_MEMBERS = [
    trial("Null effects, 120 subjects", designs.arms, *_ARMS, sets=300),
    trial("Null effects, 45 subjects", partial(designs.arms, n=45), *_ARMS, sets=300),
    trial(
        "Null effects, irregular visits",
        partial(designs.arms, n=200, own_times=True),
        *_ARMS,
    ),
    trial("Predictions", cohort(100), readings=predictions, sets=100),
]
_OPTIONS = [
    trial('method="direct"', cohort(), _DIRECT),
    on_transform('method="direct", a logarithm', "log(x)", np.log, method="direct"),
    trial(
        'smoother="local", 1,000 subjects',
        cohort(1000),
        fitted(smoother="local", n_boot=100),
        expect="warns",
        sets=20,
        design="1,000 subjects",
    ),
    trial(
        'smoother="local", the paper\'s Model I',
        partial(paper, "I"),
        fitted("y ~ x1 + x2 | u", "time", smoother="local", n_boot=200),
        _ON_PAPER[1],
        sets=50,
        design="The paper's Model I",
    ),
]
TRIALS = [*_VISITS, *_ERRORS, *_DISTORTIONS, *_MEMBERS, *_OPTIONS]
