"""The Cox model, beside R's survival and lifelines."""

import numpy as np
from timing import Comparison, best_time, time_in_r

import calme
from validation.designs.spline import urine

TERMS = "Surv(time, event) ~ x + age + male"


def _data(rows):
    """Times are in days, so that many are tied."""
    table = urine(np.random.default_rng(0), rows, "cox").drop(columns="true_x")
    return table.assign(time=np.ceil(1000 * table.time))


def _lifelines(data):
    try:
        from lifelines import CoxPHFitter
    except ImportError:
        return None
    return best_time(
        lambda: CoxPHFitter().fit(data.drop(columns="u"), "time", "event"), repeats=2
    )


def comparisons():
    data, job = _data(100_000), "cox, 100,000 rows"
    seconds = best_time(lambda: calme.cox(TERMS, data).bse)
    in_r = time_in_r("library(survival)", f"coxph({TERMS}, d)", data)
    yield Comparison(job, seconds, "R's coxph", in_r, target=1)
    yield Comparison(job, seconds, "lifelines", _lifelines(data), target=1)


def prepare(rows):
    data = _data(rows)
    return lambda: calme.cox(f"{TERMS} | u", data, given=["age", "male"]).bse
