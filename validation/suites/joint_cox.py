"""A marker and a time to an event: `joint_cox`

- The marker is a subject's own trajectory plus independent normal errors of one variance.
- Hazards are proportional in the covariates and the marker's true current value.
- For the likelihood, the features are normal and the baseline hazard is near a step function.
- Event times are exact. Censoring and visits say nothing that the model does not hold.

The design follows Tsiatis and Davidian (2001): 200 subjects, with -1 on the marker `w` and
0.5 on a binary `z`. Dense visits are 13 in 80 weeks; sparse ones are 5, with twice the
error variance.
"""

from functools import partial

import numpy as np

import calme
from validation.designs import joint as designs
from validation.designs.joint import Errors
from validation.trial import Reading, Trial, coefficients


def fit(data, **options):
    return calme.joint_cox(
        "Surv(time, event) ~ z", data, longitudinal="w ~ t | id", **options
    )


def beside_last_reading(truth, fitted, data):
    naive = coefficients(
        fitted.unadjusted, {"w": truth["w"]}, label="{}, last reading", judged=False
    )
    return coefficients(fitted, truth) | naive


def predicted_survival(fitted, data):
    """Of a subject with z = 1 who is alive at week 32, to week 56."""
    t, w = np.array([0, 8, 16, 24, 32.0]), np.array([4.6, 4.1, 4.3, 3.9, 4.0])
    new = {"id": [0] * 5, "z": [1] * 5, "t": t, "w": w}
    row = fitted.predict(new, times=56, interval="confidence").iloc[0]
    truth = designs.true_survival(t, w, z=1, until=56)
    covered = row["conf_low"] <= truth <= row["conf_high"]
    return {"survival": Reading(estimate=row["estimate"], truth=truth, covered=covered)}


def trial(name, sets=100, expect="holds", reason="", method=None, **design):
    truth = {"w": design.get("effect", -1), "z": 0.5}
    return Trial(
        name=f"{method or 'likelihood'}: {name}",
        design=name,
        simulate=partial(designs.survival, **design),
        fit=partial(fit, method=method),
        truth=partial(beside_last_reading, truth),
        sets=sets,
        expect=expect,
        reason=reason,
    )


TRIALS = [
    *(
        trial(
            f"{visits} visits, {shape} features",
            300 if method is None else 200,
            "warns" if method and visits == "sparse" else "holds",
            method=method,
            sparse=visits == "sparse",
            shape=shape,
        )
        for method in (None, "conditional")
        for visits in ("dense", "sparse")
        for shape in ("normal", "bimodal")
    ),
    trial(
        "sparse visits, exponential features",
        200,
        "shortfall",
        "Sparse visits leave the skewed features to the normal model.",
        sparse=True,
        shape="exponential",
    ),
    trial("censoring depends on the slope", 400, censoring_slope=1),
    trial("heavy-tailed features", 400, shape="t"),
    trial("slopes that do not vary", slope_scale=0),
    trial("a baseline hazard that rises steeply", ageing=3),
    trial("no effect of the marker", 200, effect=0),
    trial("heavy-tailed errors", errors=Errors(tails=4)),
    trial("one reading in 500 is off by 11 SDs", errors=Errors(outliers=11)),
    trial("error grows with the level", 200, "warns", errors=Errors(spread=0.4)),
    trial(
        "sparse visits, and error grows with the level",
        200,
        "shortfall",
        reason="So few readings leave too few residuals to show it.",
        errors=Errors(spread=0.4),
        sparse=True,
    ),
    trial("a slight bend left out", errors=Errors(bend=1)),
    trial("a strong bend left out", 50, "warns", errors=Errors(bend=2.5)),
    trial(
        "serially correlated errors",
        expect="shortfall",
        reason="The data do not say whether slow changes are error or act on the hazard.",
        errors=Errors(serial=0.5),
    ),
    trial("event times rounded up to 4 weeks", expect="warns", rounding=4),
    trial("the effect of z reverses", 50, "warns", n=400, fading=True),
    trial(
        "50 subjects",
        expect="shortfall",
        reason="With about 27 events, maximum likelihood lies too far from zero.",
        n=50,
    ),
    Trial(
        name="likelihood: predicted survival",
        simulate=partial(designs.survival, n=400),
        fit=fit,
        truth=predicted_survival,
        sets=150,
    ),
    Trial(
        name="conditional: two markers with correlated errors",
        simulate=designs.two_marker_survival,
        fit=partial(
            calme.joint_cox,
            "Surv(time, event) ~ 1",
            longitudinal=["a ~ t | id", "b ~ t | id"],
        ),
        truth={"a": -1, "b": 0.5},
    ),
]
