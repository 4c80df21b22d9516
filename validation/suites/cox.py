"""Cox models.

Without a correction, `cox` assumes independent subjects, hazards that stay in proportion,
censoring that depends on the predictors at most, and enough events. Its fits with a
confounder are under spline restoration, and those with `me()` under measurement error.
"""

from functools import partial

import numpy as np

import calme
from validation.designs import outcomes as designs
from validation.trial import Reading, Trial, null_test

SLOPES = {"x": 0.5, "g": 0.4}


def trial(name, simulate, truth=SLOPES, response="Surv(time, event)", **more):
    fit = partial(calme.cox, f"{response} ~ x + g")
    return Trial(name=name, simulate=simulate, fit=fit, truth=truth, sets=400, **more)


def survival_and_test(fit, _):
    at_one = fit.predict({"x": [1.0], "g": [0]}, times=0.5).iloc[0, 0]
    return {
        "survival at x = 1": Reading(estimate=at_one, truth=np.exp(-0.5 * np.exp(0.5))),
        "proportional_hazards_test()": null_test(
            fit.proportional_hazards_test()["p_value"].iloc[-1]
        ),
    }


TRIALS = [
    trial("Proportional hazards", designs.censored),
    trial("Their survival curve and test", designs.censored, survival_and_test),
    trial("No effect", partial(designs.censored, effect=0), {"x": 0.0}),
    trial("60 subjects", partial(designs.censored, n=60), {"x": 0.5}),
    trial("6 events", partial(designs.censored, end=0.03), expect="warns"),
    trial("A skewed predictor", partial(designs.censored, skewed=True)),
    trial("Dropout that depends on x", partial(designs.censored, dropout=0.8)),
    trial(
        "Heavy ties: eight periods",
        lambda rng: designs.in_periods(designs.censored(rng), 0.3),
        {"x": 0.5},
    ),
    trial("Late entry", designs.entering_late, response="Surv(entry, time, event)"),
    trial(
        "Hazards that cross",
        partial(designs.censored, crossing=True),
        {"g": 0.4},
        expect="warns",
    ),
]
