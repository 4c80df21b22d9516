"""Linear regression with a confounder.

`lm` assumes independent rows; a linear model between the true variables; smooth curves in
a confounder that is measured exactly; and true predictors that do not depend on it. The bins
also need enough rows in each, and distorted predictors with means away from zero. Its fits
with `given` or several confounders are under spline restoration, and those with `me()` under
measurement error.
"""

from functools import partial

import numpy as np

import calme
from validation.designs import lm as designs
from validation.trial import Reading, Trial, null_test

PAPER = {"Intercept": 4.0, "x1": -1.0, "x2": 0.3, "z": 3.0}
SLOPES = {"x": 1.0, "z": 0.5}


def paper(name, fit=None, ending=None, **design):
    options = {"undistorted": "z", **(fit or {})}
    return Trial(
        name=name,
        simulate=partial(designs.paper, **design),
        fit=partial(calme.lm, "y ~ x1 + x2 + z | u", **options),
        truth=PAPER,
        sets=200,
        **(ending or {}),
    )


def trial(
    name,
    design=None,
    truth=SLOPES,
    *,
    terms="x",
    fit=None,
    simulate=designs.study,
    **more,
):
    options = {"undistorted": "z", **(fit or {})}
    return Trial(
        name=name,
        simulate=partial(simulate, **(design or {})),
        fit=partial(calme.lm, f"y ~ {terms} + z + g | u", **options),
        truth=truth,
        **{"sets": 200, **more},
    )


def transform(term, effect, method, **more):
    """The intercept too, as a log or a shift moves it."""
    label = term.replace("^", " ** ")
    return trial(
        f"{term}, by {'bins' if method else 'default'}",
        {"x": designs.positive, "effect": lambda x: 2 * effect(x)},
        {"Intercept": 4.0, label: 2.0},
        terms=term,
        fit={"method": method},
        **more,
    )


def factor_and_means(fit, _):
    means = fit.marginal_means("g", at={"x": 2.0, "z": 0.0}).iloc[-1]
    covered = means["conf_low"] <= 6.5 <= means["conf_high"]
    return {
        "mean at x = 2": Reading(
            estimate=means["estimate"], truth=6.5, covered=covered
        ),
        "anova() of x:g": null_test(fit.anova().loc["x:g", "p_value"]),
    }


BINS, SPLINE = {"method": "bins"}, {"method": "spline"}
HIDDEN = {"expect": "shortfall", "reason": "The data cannot reveal it."}

TRIALS = [
    paper("The paper's design, n = 100", n=100),
    paper("The paper's design, n = 1400", n=1400),
    paper("Additive distortion", distortion="additive"),
    paper("No distortion", distortion="none"),
    trial("40 rows", {"n": 40}),
    trial("No effect of x", {"effect": np.zeros_like}, {"x": 0.0}),
    trial("Heavy-tailed errors", {"noise": designs.heavy}),
    trial("Skewed errors", {"noise": designs.skewed}),
    trial("Outliers in the response", {"noise": designs.outlying}),
    trial("Errors that grow with x", {"spread": lambda x: 0.1 + x**2 / 4}),
    trial("A skewed x", {"x": designs.lognormal}),
    trial("A response of mean zero", {"level": -2.25}),
    trial(
        "The same, log(x) with no effect",
        {"level": -0.25, "x": designs.positive, "effect": np.zeros_like},
        {"log(x)": 0.0},
        terms="log(x)",
    ),
    trial("An x of mean zero", {"x": designs.normal}),
    trial(
        "An x of mean zero, by bins", {"x": designs.normal}, fit=BINS, expect="warns"
    ),
    trial("An x of mean 0.3 SD", {"x": lambda rng, n: rng.normal(0.3, 1, n)}),
    trial("A normal confounder", {"confounder": "normal"}),
    trial("A skewed confounder", {"confounder": "skewed"}),
    trial(
        "A skewed confounder, n = 100",
        {"confounder": "skewed", "n": 100},
        expect="warns",
    ),
    trial("A log-normal dilution of x", simulate=designs.diluted, expect="warns"),
    trial(
        "A log-normal dilution of x, by the spline",
        simulate=designs.diluted,
        fit=SPLINE,
    ),
    trial(
        "A log-normal dilution of x and y",
        {"response": True},
        simulate=designs.diluted,
        expect="warns",
    ),
    trial(
        "A log-normal dilution of x and y, by the spline",
        {"response": True},
        simulate=designs.diluted,
        fit=SPLINE,
    ),
    trial("Outliers in the confounder", {"confounder": "outlying"}, expect="warns"),
    trial("Five batches", {"confounder": "batches"}),
    trial("A factor level in 3% of the rows", {"rare": 0.03}, expect="warns"),
    trial("A factor level in 10% of the rows", {"rare": 0.1}),
    trial("z depends on the confounder", {"z_link": 1.0}),
    paper("The paper's design, z not declared", {"undistorted": None}, HIDDEN),
    trial("The true x depends on the confounder", {"link": 0.6}, **HIDDEN),
    trial("A confounder with error", {"blur": 0.3}, **HIDDEN),
    Trial(
        name="A square",
        simulate=designs.curved,
        fit=partial(calme.lm, "y ~ x + I(x^2) | u"),
        truth={"Intercept": 4.0, "x": 1.0, "I(x ** 2)": 1.0},
        sets=200,
    ),
    transform("log(x)", np.log, None),
    transform("log(x)", np.log, "bins"),
    transform("sqrt(x)", np.sqrt, "bins"),
    transform("I(1 / x)", np.reciprocal, "bins"),
    transform("I(x - 1)", lambda x: x - 1, "bins"),
    transform("log(x + 1)", np.log1p, None),
    transform("log(x + 1)", np.log1p, "bins", expect="warns"),
    trial("Tests of terms, and means", truth=factor_and_means, terms="x * g"),
    trial("Weights", simulate=designs.weighted, fit={"weights": "w"}),
    trial("40 clusters", simulate=designs.in_clusters, fit={"cluster": "site"}),
    trial(
        "Clusters that are ignored",
        simulate=designs.in_clusters,
        expect="shortfall",
        reason="A fit to the true variables shares it.",
    ),
    trial("Survey weights", simulate=designs.surveyed, fit={"survey_weights": "w"}),
]
