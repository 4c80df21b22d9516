"""Tests of terms, marginal means and the warning of influence

`anova()`, `marginal_means()`, `contrasts()` and `predict(interval=)` take a fit's covariance as
it is, so they assume what its model assumes. The rows check, for each correction, the size of
the test of a factor with no effect and of its Tukey-adjusted comparisons, and the coverage of
the arms' undistorted means and of a new observation. The design is unbalanced, with an
interaction in the model.

The rows on influence count warnings. On healthy data there should be next to none, even in a
small study. A slip is one subject's values multiplied by 10.
"""

from functools import partial

from scipy import special

import calme
from validation.designs import members as designs
from validation.trial import Reading, Trial, null_test

TERMS = "y ~ arm * male + site + {x}"
PLAIN = TERMS.format(x="x")


def _new_observation(fit, data):
    """``covered`` is the chance that a new woman of arm a falls in her interval."""
    new = {"arm": ["a"], "male": [False], "site": ["p"], "x": [designs.AT]}
    is_mixed = data.id.duplicated().any()
    options = {"calibrated" if "again" in data else "adjusted": True}
    options |= {"level": "population"} if is_mixed else {}
    row = fit.predict(new, interval="prediction", **options).iloc[0]
    truth, sd = designs.true_means(male=0)[0], (1 + is_mixed) ** 0.5
    low, high = special.ndtr((row[["conf_low", "conf_high"]].to_numpy() - truth) / sd)
    return Reading(estimate=row["estimate"], truth=truth, covered=high - low)


def _members(fit, data, binary=False):
    means = fit.marginal_means("arm", at={"x": designs.AT})
    truth = designs.true_means(binary)
    pairs = fit.contrasts("site", adjust="tukey")
    tests = fit.anova()["p_value"]
    return {
        **({} if binary else {"a new observation": _new_observation(fit, data)}),
        "test of a null factor": null_test(tests["site"]),
        "test of a null interaction": null_test(tests["arm:male"]),
        "any of six null pairs": null_test(pairs["p_value"].min()),
        "arms' means": Reading(
            estimate=means["estimate"].to_numpy(),
            truth=truth,
            covered=(
                (means["conf_low"] <= truth) & (truth <= means["conf_high"])
            ).to_numpy(),
            unit=1.0 if binary else None,
        ),
    }


def _corrected(name, simulate, formula, sets=300, **options):
    return Trial(
        name=name,
        simulate=simulate,
        fit=partial(calme.fit, formula, **options),
        truth=partial(_members, binary="family" in options),
        sets=sets,
    )


def _influence(name, simulate, formula=PLAIN, **more):
    options = more.pop("options", {})
    return Trial(
        name=f"influence: {name}",
        simulate=simulate,
        fit=partial(calme.fit, formula, **options),
        truth={"x": 0.6},
        **{"sets": 300, **more},
    )


def _normal(rng, n):
    return rng.normal(size=n)


def _heavy(rng, n):
    return rng.standard_t(3, n)


DISTORTED, READINGS = f"{PLAIN} | u", TERMS.format(x="me(x, again)")
MIXED = TERMS.format(x="x + (1 | id)")
VISITS = {"subjects": 200, "visits": 4}

TRIALS = [
    _corrected("lm by bins", designs.distorted, DISTORTED, sets=1000, method="bins"),
    _corrected("lm by spline", designs.distorted, DISTORTED, method="spline"),
    _corrected("lm with me()", designs.mismeasured, READINGS),
    _corrected(
        "logistic by spline",
        partial(designs.distorted, binary=True, subjects=800),
        DISTORTED,
        family="binomial",
    ),
    _corrected(
        "logistic with me()",
        partial(designs.mismeasured, binary=True, subjects=800),
        READINGS,
        family="binomial",
    ),
    _corrected(
        "lme by spline",
        partial(designs.distorted, **VISITS),
        f"{MIXED} | u",
        method="spline",
        se="sandwich",
    ),
    _corrected(
        "lme by bins, with even groups",
        partial(designs.distorted, subjects=400, visits=3, even=True),
        f"{MIXED} | u",
        sets=150,
        method="bins",
        n_boot=100,
    ),
    _corrected(
        "logistic gplmm by spline",
        partial(designs.distorted, binary=True, subjects=400, visits=4),
        f"{MIXED} | u",
        sets=150,
        family="binomial",
    ),
    _influence("20 rows", partial(designs.study, subjects=20), "y ~ x"),
    _influence(
        "60 rows, with small cells",
        partial(designs.study, subjects=60),
        "y ~ arm + site + x",
    ),
    _influence("heavy tails", partial(designs.with_errors, rows=200, errors=_heavy)),
    _influence(
        "a lognormal predictor",
        partial(designs.with_errors, rows=200, errors=_normal, skewed=True),
    ),
    _influence(
        "100 binary rows",
        partial(designs.study, subjects=100, binary=True),
        "y ~ arm + x",
        options={"family": "binomial"},
    ),
    _influence(
        "12 subjects", partial(designs.study, subjects=12, visits=4), "y ~ x + (1 | id)"
    ),
    _influence("a slip in x", partial(designs.with_a_slip, column="x"), expect="warns"),
    _influence("a slip in y", partial(designs.with_a_slip, column="y"), expect="warns"),
    _influence(
        "a slip in a subject's x",
        partial(designs.with_a_slip, column="x", subjects=60, visits=4),
        "y ~ x + (1 | id)",
        expect="warns",
    ),
]
