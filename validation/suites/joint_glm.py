"""A marker and an endpoint: `joint_glm`

- The marker is a subject's own trajectory plus independent normal errors of one variance.
- The endpoint follows its GLM in the true features, and the visits say no more of it.
- For the mixture, the features given the covariates are a mixture of two normals.
- Tests and intervals are large-sample ones.

Unless a row says otherwise, the design is that of Li, Zhang and Davidian (2004): 500
subjects, five visits, and a binary endpoint with 3 on the level and 2 on the slope.
"""

from functools import partial

import calme
from validation.designs import joint as designs
from validation.designs.joint import Errors
from validation.trial import Trial, coefficients, null_test

STRONG, WEAK = {"w[Intercept]": 3, "w[t]": 2}, {"w[Intercept]": 0.7, "w[t]": 0}
SHAPES = ("normal", "bimodal", "skewed", "t", "exponential")
WEAK_MARKERS = {
    "a bend": {"errors": Errors(bend=0.55)},
    "error that grows with the level": {"errors": Errors(spread=0.4)},
    "outliers": {"errors": Errors(outliers=11)},
    "slopes that hardly vary": {"slope_sd": 0.1},
}


def fit(data, family="binomial", longitudinal="w ~ t | id", **options):
    return calme.joint_glm(
        "y ~ 1", data, longitudinal=longitudinal, family=family, **options
    )


def paper(rng, n, shape):
    if shape == "exponential":
        return designs.endpoint(rng, n, shape=shape)
    data = calme.simulate.joint(n, case=shape, seed=int(rng.integers(2**31)))
    return data.rename(columns={"time": "t"})


def beside_naive(truth, fitted, data):
    naive = coefficients(fitted.unadjusted, truth, label="{}, naive", judged=False)
    return coefficients(fitted, truth) | naive


def slope_test(fitted, data):
    return {"test of w[t]": null_test(fitted.pvalues["w[t]"])}


def binary(name, sets=100, expect="holds", reason="", truth=STRONG, **design):
    simulate = partial(designs.endpoint, **design)
    return Trial(
        name=name,
        simulate=simulate,
        fit=fit,
        truth=truth,
        sets=sets,
        expect=expect,
        reason=reason,
    )


def other(name, family, drawn=None, expect="holds", **design):
    """A gaussian endpoint or a count, by the conditional score."""
    beta = (-1, 1, 1) if family == "gaussian" else (0, 0.5, 0.4)
    return Trial(
        name=f"{family}: {name}",
        simulate=partial(designs.endpoint, family=drawn or family, beta=beta, **design),
        fit=partial(fit, family=family),
        truth=dict(zip(STRONG, beta[1:], strict=True)),
        expect=expect,
    )


TRIALS = [
    *(
        Trial(
            name=f"mixture: {n} subjects, {shape} features",
            simulate=partial(paper, n=n, shape=shape),
            fit=fit,
            truth=partial(beside_naive, STRONG),
            sets=sets,
        )
        for n, sets in ((100, 300), (500, 100))
        for shape in SHAPES
    ),
    *(
        Trial(
            name=f"mixture: no effect, three close visits, {name}",
            simulate=partial(designs.weak_marker, **design),
            fit=fit,
            truth=slope_test,
            sets=400,
            expect="warns",
        )
        for name, design in WEAK_MARKERS.items()
    ),
    binary(
        "mixture: 100 subjects, weak effects", 150, truth=WEAK, n=100, beta=(-1, 0.7, 0)
    ),
    binary("mixture: 30% of visits missed", missed=0.3),
    binary("mixture: visits end after a high reading", dropout="reading"),
    binary("mixture: fewer visits with the endpoint", dropout="endpoint"),
    binary("mixture: heavy-tailed errors", errors=Errors(tails=4)),
    binary("mixture: one reading in 500 is off by 11 SDs", errors=Errors(outliers=11)),
    binary(
        "mixture: error grows with the level", 50, "warns", errors=Errors(spread=0.4)
    ),
    binary(
        "mixture: serially correlated errors", 50, "warns", errors=Errors(serial=0.5)
    ),
    binary("mixture: a bend left out", 50, "warns", errors=Errors(bend=1)),
    binary(
        "mixture: poorly measured slopes that spread with a skewed level",
        60,
        "warns",
        truth={"w[Intercept]": 1.2, "w[t]": 1},
        n=300,
        shape="fanning",
        beta=(-1.5, 1.2, 1),
        shrink=5,
    ),
    Trial(
        name="conditional score: 500 subjects",
        simulate=designs.endpoint,
        fit=partial(fit, method="conditional"),
        truth=STRONG,
    ),
    Trial(
        name="conditional score: 100 subjects",
        simulate=partial(designs.endpoint, n=100),
        fit=partial(fit, method="conditional"),
        truth=STRONG,
        expect="warns",
    ),
    *(
        Trial(
            name=f"{method} score: no effect, three close visits, outliers",
            simulate=partial(designs.weak_marker, errors=Errors(outliers=11)),
            fit=partial(fit, method=method),
            truth=slope_test,
            sets=40,
            expect="warns",
        )
        for method in ("conditional", "sufficiency")
    ),
    other("bimodal features", "gaussian", shape="bimodal"),
    other("60 subjects", "gaussian", n=60),
    other("a skewed endpoint", "gaussian", "skewed"),
    other("heavy-tailed errors", "gaussian", errors=Errors(tails=4)),
    other(
        "error grows with the level",
        "gaussian",
        expect="warns",
        errors=Errors(spread=0.4),
    ),
    other(
        "serially correlated errors",
        "gaussian",
        expect="warns",
        errors=Errors(serial=0.5),
    ),
    other("visits end after a high reading", "gaussian", dropout="reading"),
    other("bimodal features", "poisson", shape="bimodal"),
    other("overdispersed counts", "poisson", "overdispersed", "warns"),
    *(
        Trial(
            name=f"two markers with correlated errors, {family}",
            simulate=partial(designs.two_markers, family=family),
            fit=partial(fit, family=family, longitudinal=["a ~ t | id", "b ~ t | id"]),
            truth={"a[Intercept]": 1, "a[t]": 0.5, "b[Intercept]": -0.7, "b[t]": 0.4},
        )
        for family in ("gaussian", "binomial")
    ),
]
