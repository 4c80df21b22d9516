"""Generalized linear models.

Without a correction, `glm` assumes independent rows, a mean that follows the link, the
family's variance, and enough events for large-sample intervals. Its fits with a confounder
are under spline restoration, and those with `me()` under measurement error.
"""

from functools import partial

import calme
from validation.designs import outcomes as designs
from validation.trial import Trial

SLOPES = {"x": 0.5, "g": 0.4}
RATE = "y ~ x + g + offset(log(years))"
LITTERS = "cbind(events, total - events) ~ x + g"


def trial(
    name,
    simulate,
    family,
    formula="y ~ x + g",
    truth=SLOPES,
    expect="holds",
    reason="",
    **options,
):
    fit = partial(calme.glm, formula, family=family, **options)
    return Trial(
        name=name,
        simulate=simulate,
        fit=fit,
        truth=truth,
        sets=400,
        expect=expect,
        reason=reason,
    )


TRIALS = [
    trial("Binary", designs.binary, "binomial"),
    trial(
        "Binary, no effect",
        partial(designs.binary, effect=0),
        "binomial",
        truth={"x": 0.0},
    ),
    trial(
        "Binary, a skewed predictor", partial(designs.binary, skewed=True), "binomial"
    ),
    trial(
        "Binary, 60 subjects",
        partial(designs.binary, n=60),
        "binomial",
        truth={"x": 0.5},
        expect="shortfall",
        reason="Maximum likelihood lies too far from zero in a small logistic model.",
    ),
    trial(
        "Binary, 6 events",
        partial(designs.binary, n=300, level=-4.2),
        "binomial",
        expect="warns",
    ),
    trial("Events out of totals", designs.litters, "binomial", LITTERS),
    trial(
        "Events that are correlated in a litter",
        partial(designs.litters, correlation=0.1),
        "binomial",
        LITTERS,
        expect="warns",
    ),
    trial(
        "The same, with se='sandwich'",
        partial(designs.litters, correlation=0.1),
        "binomial",
        LITTERS,
        se="sandwich",
    ),
    trial("Poisson rates", designs.counts, "poisson", RATE),
    trial(
        "Rare Poisson counts",
        partial(designs.counts, n=1000, level=-2.5),
        "poisson",
        RATE,
    ),
    trial(
        "Overdispersed counts, as Poisson",
        partial(designs.counts, alpha=0.3),
        "poisson",
        RATE,
        expect="warns",
    ),
    trial(
        "Overdispersed counts, as negative binomial",
        partial(designs.counts, alpha=0.3),
        "negative_binomial",
        RATE,
    ),
    trial(
        "Poisson counts, as negative binomial",
        designs.counts,
        "negative_binomial",
        RATE,
    ),
    trial(
        "Excess zeros, as Poisson",
        partial(designs.counts, zeros=0.3),
        "poisson",
        RATE,
        expect="warns",
    ),
    trial(
        "Excess zeros, as negative binomial",
        partial(designs.counts, zeros=0.3),
        "negative_binomial",
        RATE,
    ),
    trial("30 clusters", designs.clustered, "poisson", cluster="cluster"),
    trial(
        "12 clusters",
        partial(designs.clustered, clusters=12),
        "poisson",
        cluster="cluster",
    ),
    trial(
        "6 clusters",
        partial(designs.clustered, clusters=6),
        "poisson",
        cluster="cluster",
        expect="warns",
    ),
]
