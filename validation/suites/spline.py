"""Spline restoration.

It assumes that the confounders multiply (or shift) each variable by smooth curves, that
they are measured exactly, and that the true predictors are independent of them given the
covariates in `given=`. *Oracle* is the fit to the true variables; the other methods are
those of `alternatives()`, with model-based SEs, and the bins and the direct method of `lm`.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import calme
from calme._distortion.spline.alternatives import alternative_fits
from validation.designs import spline as designs
from validation.trial import Trial, coefficients, null_test

SURVEY = {"survey_weights": "w", "cluster": "psu", "strata": "stratum"}


def model(term="x", family="binomial", others="age + male", **options):
    """A function that fits data with the confounder u, or with none."""
    response = "Surv(time, event)" if family == "cox" else "y"
    fit = calme.cox if family == "cox" else partial(calme.glm, family=family)
    survey = {name: options.pop(name) for name in SURVEY if name in options}
    options.setdefault("given", ["age", "male"])
    confounder = options.pop("confounder", "u")
    formula = f"{response} ~ {term} + {others}".removesuffix(" + 1")

    def run(data, corrected=True):
        if not corrected:
            return fit(formula, data, **survey)
        return fit(f"{formula} | {confounder}", data, **survey, **options)

    return run


def beside_others(run, term, slope, *older):
    """Readings of the spline and the methods that it is compared with."""

    def readings(fit, data):
        own = fit._restoration
        true = {name[5:]: data[name] for name in data if name.startswith("true_")}
        others = {"Oracle": run(data.assign(**true), corrected=False)}
        others |= alternative_fits(
            own.observed, own.distorted, fit._refit, own.basis.given
        )
        for name, other in older:
            try:
                others[name] = other(data)
            except calme.CalmeError:
                continue
        found = coefficients(fit, {term: slope})
        for name, other in others.items():
            found |= coefficients(other, {term: slope}, label=name, judged=False)
        return found

    return readings


def by_bins(formula, **options):
    return "Bins", lambda data: calme.lm(formula, data, method="bins", **options)


def directly(formula, **options):
    return "Direct", lambda data: calme.lm(
        formula, data, method="direct", n_boot=50, **options
    )


def compared(
    name, simulate, run, term="x", slope=0.5, older=(), sizes=(200, 1000), **more
):
    return [
        Trial(
            name=f"{name}, n = {n}",
            simulate=partial(simulate, n=n),
            fit=run,
            truth=beside_others(run, term, slope, *older[: 1 if n > 200 else None]),
            sets=300 if n <= 200 else 200,
            **more,
        )
        for n in sizes
    ]


def variant(name, run=None, truth=None, *, n=1000, change=None, **more):
    """The urine design with one thing changed."""
    own = {key: more.pop(key) for key in ("expect", "reason", "sets") if key in more}

    def simulate(rng):
        table = designs.urine(rng, n, **more)
        return change(table, rng) if change else table

    return Trial(
        name=name,
        simulate=simulate,
        fit=run or model(),
        truth=truth or {"x": 0.5},
        **own,
    )


def paper(rng, n):
    table = calme.simulate.partial(n, seed=int(rng.integers(2**31)))
    return table.rename(
        columns=lambda c: f"true_{c[:-7]}" if c.endswith("_latent") else c
    )


def flat_curve(fit, _):
    return {"distortion_test()": null_test(fit.distortion_test()["p_value"].iloc[0])}


def with_a_jump(table, _):
    return table.assign(y=table.y + 1.0 * (table.true_x > 1.5))


@cache
def population_contrast():
    everyone = designs.urine(
        np.random.default_rng(0), 1_000_000, "gaussian", logged=True
    )
    return calme.lm("y ~ I(true_x > 1.5) + age + male", everyone).params.iloc[1]


def true_contrast(fit, _):
    return coefficients(fit, {"I(x > 1.5)": population_contrast()})


GAUSSIAN = model(family="gaussian", undistorted="y")
URINE = ("y ~ x + age + male | log(u)", {"undistorted": ["y", "age", "male"]})
PAPER = ("y ~ x1 + x2 + z | u", {"undistorted": "z"})
TWO = ("y ~ x + z | log(u1 * u2)", {"undistorted": "z"})
HEAVY = ("y ~ x | log(u)", {})
UNSEEN = "The data cannot reveal this."


def older(formula, options):
    return by_bins(formula, **options), directly(formula, **options)


def linear(term, others, **options):
    return model(term, "gaussian", others, given=None, **options)


TRIALS = [
    *compared(
        "The partial-adjustment paper",
        paper,
        linear("x1", "x2 + z", undistorted="z"),
        "x1",
        -1.0,
        older(*PAPER),
        sizes=(100, 1000),
    ),
    *compared("Urine, logistic", designs.urine, model()),
    *compared(
        "Urine, logistic on log x",
        partial(designs.urine, logged=True),
        model("log(x)"),
        "log(x)",
        0.7,
    ),
    *compared(
        "Urine, gaussian",
        partial(designs.urine, family="gaussian"),
        GAUSSIAN,
        older=older(*URINE),
    ),
    *compared(
        "Two confounders",
        designs.two_confounders,
        linear("x", "z", confounder="u1 + u2", undistorted="z"),
        slope=1.0,
        older=older(*TWO),
    ),
    *compared("Urine, Cox", partial(designs.urine, family="cox"), model(family="cox")),
    *compared(
        "A survey sampled by y, x and u",
        designs.sampled,
        model(**SURVEY),
        sizes=[200],
        expect="shortfall",
        reason="A small weighted logistic fit lies too far from zero, on the true x too.",
    ),
    *compared(
        "A survey sampled by y, x and u", designs.sampled, model(**SURVEY), sizes=[1000]
    ),
    *compared(
        "Heavy tails",
        designs.heavy_tailed,
        linear("x", "1"),
        slope=1.0,
        older=older(*HEAVY),
    ),
    *compared(
        "No distortion",
        partial(designs.urine, curve=designs.flat),
        model(),
        sizes=[200],
    ),
    *compared(
        "A wavy curve",
        partial(designs.urine, family="gaussian", curve=designs.wavy),
        GAUSSIAN,
        older=older(*URINE)[:1],
    ),
    *compared(
        "Relative dilution",
        partial(designs.urine, relative=True),
        model(relative=True),
        sizes=[1000],
    ),
    variant(
        "Relative dilution, fitted without relative=True",
        relative=True,
        expect="shortfall",
        reason=f"{UNSEEN} Both forms fit them alike.",
    ),
    *compared(
        "Noise in the confounder",
        partial(designs.urine, relative=True, noise=0.3),
        model(relative=True),
        sizes=[1000],
        expect="shortfall",
        reason=f"{UNSEEN} Some distortion is left behind.",
    ),
    *compared(
        "The true x rises with the confounder",
        partial(designs.urine, link=0.3),
        model(),
        sizes=[1000],
        expect="shortfall",
        reason=f"{UNSEEN} The link is removed as if it were distortion.",
    ),
    variant(
        "Poisson on log x",
        model("log(x)", "poisson"),
        {"log(x)": 0.7},
        family="poisson",
        logged=True,
    ),
    variant(
        "Negative binomial on log x",
        model("log(x)", "negative_binomial"),
        {"log(x)": 0.7},
        n=400,
        family="negative_binomial",
        logged=True,
    ),
    variant(
        "Overdispersed counts, fitted as Poisson",
        model("log(x)", "poisson"),
        {"log(x)": 0.7},
        family="negative_binomial",
        logged=True,
    ),
    variant(
        "The confounder is a real predictor too",
        model(others="age + male + log(u)"),
        {"x": 0.5, "log(u)": 0.5},
        own_effect=0.5,
    ),
    variant("No effect", truth={"x": 0.0}, n=300, effect=0.0, sets=400),
    variant("60 subjects, gaussian", GAUSSIAN, n=60, family="gaussian", sets=400),
    variant(
        "given= left out",
        model(family="gaussian", given=None, undistorted=["y", "age"]),
        family="gaussian",
        expect="shortfall",
        reason="What age and sex add to the link of x and u is divided out too.",
    ),
    variant("A flat curve", truth=flat_curve, n=300, curve=designs.flat, sets=400),
    variant(
        "The bootstrap",
        model(family="gaussian", undistorted="y", se="bootstrap", n_boot=100),
        n=300,
        family="gaussian",
        sets=150,
    ),
    variant(
        "Groups of the restored x, with a smooth effect",
        model("I(x > 1.5)", "gaussian", undistorted="y"),
        true_contrast,
        family="gaussian",
        logged=True,
        sets=400,
    ),
    variant(
        "Groups, with an effect that jumps at the cut",
        model("I(x > 1.5)", "gaussian", undistorted="y"),
        {"I(x > 1.5)": 1.0},
        family="gaussian",
        effect=0.0,
        change=with_a_jump,
        sets=400,
    ),
    variant(
        "Groups with a jump, and se='bootstrap'",
        model("I(x > 1.5)", "gaussian", undistorted="y", se="bootstrap", n_boot=100),
        {"I(x > 1.5)": 1.0},
        family="gaussian",
        effect=0.0,
        change=with_a_jump,
        sets=150,
    ),
    variant(
        "Creatinine rounded to five values",
        GAUSSIAN,
        family="gaussian",
        change=lambda t, _: t.assign(u=pd.qcut(t.u, 5, labels=False) + 1.0),
    ),
    *(
        variant(
            f"{share:.0%} below a detection limit",
            model("log(x)", "gaussian", undistorted="y"),
            {"log(x)": 0.7},
            family="gaussian",
            logged=True,
            change=lambda t, _, share=share: designs.at_detection_limit(t, share),
            expect="warns" if share > 0.25 else "holds",
        )
        for share in (0.08, 0.2, 0.4)
    ),
    variant(
        "A skewed confounder with zeros",
        GAUSSIAN,
        family="gaussian",
        change=lambda t, _: t.assign(u=(t.u - 0.25).clip(0) ** 2),
    ),
    variant(
        "Low readings recorded as 0",
        GAUSSIAN,
        family="gaussian",
        change=lambda t, _: t.assign(x=np.where(t.x < 0.15, 0, t.x)),
    ),
    *(
        Trial(
            name=f"Mean zero, {'shifted' if shifted else 'scaled'}, fitted as "
            + ("additive" if additive else "multiplicative"),
            simulate=partial(designs.centred, shifted=shifted),
            fit=linear(
                "x",
                "1",
                confounder="u + lab",
                undistorted="y",
                additive="x" if additive else None,
            ),
            truth={"x": 1.0},
            sets=300,
            expect="holds" if shifted == additive else "warns",
        )
        for shifted in (False, True)
        for additive in (False, True)
    ),
]
