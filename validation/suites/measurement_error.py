"""Measurement error in `lm`, `glm`, `cox` and `lme`.

`me()` assumes that a reading is the true value plus an error of mean zero, which is
independent of that value, of the other readings and of the outcome; that a stated SD is
right; and that the true value is about linear in the other covariates. For `cox`, effects
must be moderate or events rare. In these designs x has an SD of 1 and its error one of 0.6,
and the exact covariate z is correlated with x. `gplmm` has its own trials.
"""

from functools import partial

import calme
from validation.designs import measurement_error as designs
from validation.trial import Trial

KNOWN, REPLICATES, COLUMN = "me(w, sd=0.6)", "me(w, w2)", "me(w, sd=sd)"


def model(term, family="gaussian", **options):
    if family == "cox":
        return partial(calme.cox, f"Surv(time, event) ~ {term} + z", **options)
    if family == "gaussian":
        return partial(calme.lm, f"y ~ {term} + z", **options)
    return partial(calme.glm, f"y ~ {term} + z", family=family, **options)


def trial(name, term=KNOWN, family="gaussian", *, simulate=None, ending=None, **design):
    """``ending`` holds the trial's ``expect`` and ``reason``."""
    return Trial(
        name=name,
        simulate=simulate or partial(designs.study, family=family, **design),
        fit=model(term, family),
        truth={"w": design.get("slope", 1.0), "z": designs.Z_SLOPE},
        sets=300 if family == "gaussian" else 150,
        **(ending or {}),
    )


def mixed(name, term=KNOWN, *, simulate=None, ending=None, **design):
    return Trial(
        name=f"lme, {name}",
        simulate=simulate or partial(designs.visits, **design),
        fit=partial(calme.lme, f"y ~ {term} + z + (1 | id)"),
        truth={"w": 1.0, "z": designs.Z_SLOPE},
        sets=150,
        **(ending or {}),
    )


def shortfall(reason):
    return {"expect": "shortfall", "reason": reason}


WARNS = {"expect": "warns"}

TRIALS = [
    trial("lm, a known SD"),
    trial("lm, 60 rows", n=60),
    trial("lm, no effect", slope=0.0),
    trial("lm, a skewed x", true=designs.skewed),
    trial("lm, heavy-tailed errors", REPLICATES, error=designs.heavy),
    trial("lm, replicates in all rows", REPLICATES, repeated=1.0),
    trial("lm, replicates in 30% of the rows", REPLICATES),
    trial("lm, replicates in 5% of the rows", REPLICATES, repeated=0.05),
    trial("lm, replicates in 1% of the rows", REPLICATES, repeated=0.01, ending=WARNS),
    trial(
        "lm, an SD for each row",
        COLUMN,
        sd=lambda rng, x: rng.lognormal(-0.7, 0.6, len(x)),
    ),
    trial(
        "lm, an SD that grows with x",
        COLUMN,
        sd=lambda rng, x: 0.5 * 1.6**x,
        ending=WARNS,
    ),
    trial("lm, the same, by replicates", REPLICATES, sd=lambda rng, x: 0.5 * 1.6**x),
    trial("lm, a reliability of 0.4", "me(w, sd=1.06)", sd=1.06),
    trial("lm, a reliability of 0.15", "me(w, sd=2.06)", sd=2.06, ending=WARNS),
    trial(
        "lm, the stated SD is 20% too small",
        sd=0.75,
        ending=shortfall("The data cannot reveal it."),
    ),
    trial(
        "lm, replicates that share some error",
        REPLICATES,
        simulate=designs.with_shared_error,
        ending=shortfall("The data cannot reveal it."),
    ),
    trial(
        "lm, replicates that drift",
        REPLICATES,
        simulate=designs.with_drift,
        ending=WARNS,
    ),
    trial(
        "lm, only high readings are repeated",
        REPLICATES,
        simulate=partial(designs.repeated_if, lambda t: t.w > 0.6),
        ending=WARNS,
    ),
    trial(
        "lm, readings are repeated where z is high",
        REPLICATES,
        simulate=partial(designs.repeated_if, lambda t: t.z > 0.5),
    ),
    Trial(
        name="lm, two terms with correlated errors",
        simulate=designs.two_terms,
        fit=partial(calme.lm, "y ~ me(w, w2) + me(v, v2)"),
        truth={"w": 1.0, "v": -0.5},
        sets=300,
    ),
    Trial(
        name="lm, survey weights",
        simulate=designs.surveyed,
        fit=model(REPLICATES, survey_weights="weight"),
        truth={"w": 1.0, "z": designs.Z_SLOPE},
        sets=300,
    ),
    trial("Logistic, slope 1", family="binomial", n=2000),
    trial("Logistic, slope 2", family="binomial", n=2000, slope=2.0),
    trial(
        "Logistic, slope 2, a rare event",
        family="binomial",
        n=4000,
        slope=2.0,
        level=-5.0,
    ),
    trial("Logistic, slope 4", family="binomial", n=1000, slope=4.0, ending=WARNS),
    trial("Logistic, 200 rows", family="binomial", n=200),
    trial("Logistic, a skewed x", family="binomial", n=1000, true=designs.skewed),
    trial("Logistic, replicates in 30% of the rows", REPLICATES, "binomial", n=1000),
    trial(
        "Logistic, only the cases are read twice",
        REPLICATES,
        "binomial",
        simulate=partial(
            designs.repeated_if,
            lambda t: t.y == 1,
            n=1000,
            family="binomial",
            level=-1.5,
        ),
        ending=WARNS,
    ),
    trial("Poisson, slope 0.5", REPLICATES, "poisson", slope=0.5),
    trial(
        "Poisson, a skewed x",
        REPLICATES,
        "poisson",
        slope=0.5,
        true=designs.skewed,
        ending=WARNS,
    ),
    *(
        trial(
            f"Cox, slope {slope:g}, {events:.0%} events",
            family="cox",
            n=1000,
            slope=slope,
            events=events,
            ending=WARNS if warns else None,
        )
        for slope, events, warns in [
            (0.4, 0.8, False),
            (0.7, 0.1, False),
            (0.7, 0.5, True),
            (1.0, 0.1, True),
            (1.0, 0.5, True),
            (1.0, 0.9, True),
            (2.0, 0.5, True),
        ]
    ),
    trial(
        "Cox, a skewed x, 10% events",
        family="cox",
        n=2000,
        slope=0.5,
        events=0.1,
        true=designs.skewed,
        ending=WARNS,
    ),
    trial("Cox, replicates in 30% of the rows", REPLICATES, "cox", slope=0.5),
    Trial(
        name="Cox, strata that differ in x",
        simulate=designs.in_strata,
        fit=partial(calme.cox, f"Surv(time, event) ~ {KNOWN} + strata(site)"),
        truth={"w": 0.4},
        sets=150,
    ),
    *(
        mixed(f"{share:.0%} of x between subjects", between=share)
        for share in (0.0, 0.5, 1.0)
    ),
    mixed("20 subjects", n=20),
    mixed("40% of the visits missed", missed=0.4),
    mixed("replicates for 30% of the subjects", REPLICATES),
    mixed("one reading a subject", between=1.0, baseline=True),
    mixed("the same, repeated for 30%", REPLICATES, between=1.0, baseline=True),
    mixed("a reading carried forward", simulate=designs.carried_forward, ending=WARNS),
]
