"""Repeated visits: `lme`

The model assumes that:

- subjects, or with `cluster` their clusters, are independent, and not too few;
- whether a visit is missed depends at most on the responses seen before it;
- subject effects and errors are normal with constant variances, and the random part is
  complete. Only the variance components and the model-based SEs should need this;
- the true predictors do not depend on the confounder, whose distortion is smooth;
- for bins, the confounder is constant within subjects, and each bin has data enough to
  estimate the variances;
- for `me()`, the error is additive and independent from reading to reading.

Studies have 100 subjects with 6 visits, unless a row says otherwise. Bootstraps have 100
replicates.
"""

from dataclasses import replace
from functools import partial
from math import nan

import calme
from validation.designs import lme as designs
from validation.trial import Reading, Trial, coefficients, null_test

SLOPES = "y ~ x + w + (x | id) | u"
INTERCEPTS = "y ~ x + w + (1 | id) | u"
FARMS = "output ~ labor + urea + (1 | id) | u"
NOISY = {"w": 1.0, "z": 0.5}


def lme(formula, **options):
    return partial(calme.lme, formula, n_boot=100, progress=False, **options)


def adjusted(formula=SLOPES, **options):
    return lme(formula, undistorted="w", **options)


def visits(**options):
    return partial(designs.visits, **options)


def variances(fit, _):
    table = fit.variance_components()
    readings = {}
    for name, truth in designs.PAPER_VARIANCES.items():
        row = table.loc[name]
        covered = (
            row["conf_low"] <= truth <= row["conf_high"] if "conf_low" in row else nan
        )
        readings[name] = Reading(estimate=row["estimate"], truth=truth, covered=covered)
    return readings


def everything(fit, data):
    return coefficients(fit, designs.PAPER) | variances(fit, data)


def intervals(fit, data):
    """The coefficients, and of the variances only whether their intervals cover."""
    covering = {k: replace(r, estimate=nan) for k, r in variances(fit, data).items()}
    return coefficients(fit, designs.PAPER) | covering


def tests_of_zero(fit, _):
    return {term: null_test(p_value) for term, p_value in fit.pvalues.items()}


def trial(name, simulate, fit, truth=designs.PAPER, **more):
    return Trial(name=name, simulate=simulate, fit=fit, truth=truth, **more)


_ORDINARY = [
    trial(
        "No confounder: 6 subjects, no effects",
        designs.small_trial,
        lme("y ~ arm * t + (t | id)"),
        tests_of_zero,
        sets=500,
    ),
    trial(
        "No confounder: 6 subjects, by the bootstrap",
        designs.small_trial,
        lme("y ~ arm * t + (t | id)", se="bootstrap"),
        tests_of_zero,
        sets=40,
        expect="warns",
    ),
    trial(
        "No confounder: 15 subjects with 1 to 6 visits",
        visits(n=15, uneven=True, distorted=False),
        lme("y ~ x + w + (x | id)"),
        sets=400,
    ),
    trial(
        "No confounder: a random slope left out",
        visits(distorted=False),
        lme("y ~ x + w + (1 | id)"),
        expect="shortfall",
        reason="Model-based SEs need the right random part, as lme4's do. A note names "
        "the coefficient and the sandwich.",
        design="no slope",
    ),
    trial(
        "No confounder: a random slope left out, by the sandwich",
        visits(distorted=False),
        lme("y ~ x + w + (1 | id)", se="sandwich"),
        sets=400,
        design="no slope",
    ),
    trial(
        "No confounder: unequal variances, with weights",
        visits(unequal=2, distorted=False),
        lme("y ~ x + w + (x | id)", weights="precision"),
    ),
]

_TRUNCATED = (
    "No bin can estimate a variance below zero, so the average of small bins is too "
    "large. The intervals allow for most of that, and the spline has no such bias."
)
_BINS = [
    *(
        trial(
            f"Bins: the paper's design, {n} subjects",
            partial(designs.paper, n=n),
            adjusted(),
            intervals,
            sets=sets,
            design=f"paper {n}",
        )
        for n, sets in [(100, 250), (40, 150)]
    ),
    *(
        trial(
            f"Bins: the variances' bias in the paper's design, {n} subjects",
            partial(designs.paper, n=n),
            adjusted(se="sandwich"),
            variances,
            sets=150,
            expect="shortfall",
            reason=_TRUNCATED,
            design=f"paper {n}",
        )
        for n in (100, 40)
    ),
    trial(
        "Bins: a random slope left out, by the sandwich",
        designs.paper,
        adjusted(INTERCEPTS, se="sandwich"),
        sets=400,
    ),
    trial("Bins: a normal confounder", visits(), adjusted(), intervals, sets=150),
    trial(
        "Bins: 20 subjects",
        visits(n=20),
        adjusted(),
        sets=100,
        expect="warns",
        design="20 subjects",
    ),
    *(
        trial(
            f"Bins: {name}",
            visits(**options),
            adjusted(),
            everything,
            sets=100,
            expect="warns",
            design=name,
        )
        for name, options in {
            "3 visits": {"most": 3},
            "1 to 6 visits": {"uneven": True},
            "dropout after high responses": {"dropout": True},
        }.items()
    ),
    *(
        trial(f"Bins: {name}", visits(**options), adjusted(), sets=100, expect=ending)
        for name, options, ending in [
            ("skewed effects and errors", {"shape": "skewed"}, "warns"),
            ("unequal variances", {"unequal": 2}, "warns"),
            ("1% of errors tenfold", {"outliers": 0.01}, "warns"),
            ("a skewed confounder", {"skewed_confounder": True}, "holds"),
        ]
    ),
    trial(
        "Bins: heavy tails",
        visits(shape="heavy"),
        adjusted(),
        everything,
        sets=100,
        expect="shortfall",
        reason="With t(4) effects and errors, a sample says little of how far a variance "
        "may be off, so its bootstrap interval is too short. The coefficients hold.",
    ),
    trial(
        "Bins: no effect of x",
        visits(intercept=8, slope=0),
        adjusted(),
        designs.PAPER | {"Intercept": 8.0, "x": 0.0},
    ),
    trial(
        "Bins: a response whose mean is half its SD",
        visits(slope=0),
        adjusted(),
        designs.PAPER | {"x": 0.0},
        sets=100,
        expect="warns",
    ),
    trial(
        "Bins, by the sandwich: x in proportion to a log-normal confounder",
        partial(designs.diluted, response=False),
        adjusted(INTERCEPTS, se="sandwich"),
        sets=100,
        expect="warns",
        design="diluted",
    ),
    trial(
        "Bins, asked for: 5% of the confounder's variance within farms",
        partial(designs.farms, within=0.05),
        lme(FARMS, method="bins", se="sandwich"),
        designs.FARMS,
        sets=40,
        expect="warns",
        design="farms 0.05",
    ),
]

_SPLINE = [
    *(
        trial(
            f"Spline: {within:.0%} of the confounder's variance within farms{name}",
            partial(designs.farms, within=within),
            lme(FARMS, se=se),
            designs.FARMS,
            sets=sets,
            design=f"farms {within}",
        )
        for within in (0.05, 0.31, 1)
        for name, se, sets in [("", None, 100), (", by the sandwich", "sandwich", 400)]
    ),
    trial(
        "Spline: the paper's design",
        designs.paper,
        adjusted(method="spline"),
        everything,
        sets=200,
        design="paper 100",
    ),
    trial(
        "Spline: 3 visits",
        visits(most=3),
        adjusted(method="spline"),
        everything,
        sets=100,
        design="3 visits",
    ),
    *(
        trial(
            f"Spline, by the sandwich: {name}",
            visits(**options),
            adjusted(method="spline", se="sandwich"),
            design=name,
        )
        for name, options in {
            "20 subjects": {"n": 20},
            "1 to 6 visits": {"uneven": True},
            "dropout after high responses": {"dropout": True},
            "heavy tails, and a skewed confounder that changes by visit": {
                "shape": "heavy",
                "skewed_confounder": True,
                "within": 0.5,
            },
        }.items()
    ),
    trial(
        "Spline, by the sandwich: x in proportion to a log-normal confounder",
        partial(designs.diluted, response=False),
        adjusted(INTERCEPTS, method="spline", se="sandwich"),
        sets=150,
        design="diluted",
    ),
    trial(
        "Spline, by the sandwich: unequal variances, with weights",
        visits(unequal=2),
        adjusted(weights="precision", se="sandwich"),
    ),
    trial(
        "Spline, by the sandwich: a numeric and a categorical confounder",
        designs.two_confounders,
        adjusted("y ~ x + w + (1 | id) | u + batch", se="sandwich"),
        {"Intercept": 4.0, "x": 1.0, "w": 0.5},
    ),
    *(
        trial(
            f"Spline: 30 clinics as clusters, by the {se}",
            designs.clinics,
            lme("y ~ x + treated + (1 | id) | u", cluster="clinic", se=se),
            {"x": 1.0, "treated": 0.0},
            sets=sets,
            design="clinics",
        )
        for se, sets in [("bootstrap", 100), ("sandwich", 200)]
    ),
    trial(
        "Spline, by the sandwich: the true x rises with the confounder",
        visits(linked=0.4, within=0.5),
        adjusted(se="sandwich"),
        sets=100,
        expect="shortfall",
        reason="The data cannot tell a real link between x and the confounder from "
        "distortion, so the link is divided out.",
    ),
]

_MISMEASURED = [
    *(
        trial(
            f"me(), known SD: {between:.0%} of x's variance between 200 subjects",
            partial(designs.noisy, between=between),
            lme("y ~ me(w, sd=0.8) + z + (1 | id)"),
            NOISY,
        )
        for between in (0, 0.5, 1)
    ),
    trial(
        "me(), known SD: a skewed x",
        partial(designs.noisy, shape="skewed"),
        lme("y ~ me(w, sd=0.8) + z + (1 | id)"),
        NOISY,
    ),
    trial(
        "me(), replicates on a quarter of 200 subjects",
        partial(designs.noisy, replicated=0.25),
        lme("y ~ me(w, w2) + z + (1 | id)"),
        NOISY,
    ),
    trial(
        "me(), known SD: a random slope on x",
        partial(designs.noisy, slope_sd=0.5),
        lme("y ~ me(w, sd=0.8) + z + (w | id)"),
        NOISY,
    ),
]

TRIALS = [*_ORDINARY, *_BINS, *_SPLINE, *_MISMEASURED]
