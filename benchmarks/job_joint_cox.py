"""`joint_cox` on 1,000 subjects, beside nlme's mixed model for the marker alone."""

import numpy as np
from timing import Comparison, best_time, time_in_r

import calme
from validation.designs.joint import survival

#: The design's mean number of readings of a subject.
_READINGS = 6.25


def comparisons():
    data = survival(np.random.default_rng(0), 1000)
    yield Comparison(
        "joint_cox, 1,000 subjects",
        best_time(lambda: _fit(data)),
        "nlme, marker alone",
        time_in_r("library(nlme)", "lme(w ~ t, d, random = ~ t | id)", data),
        target=2,
    )


def prepare(rows):
    data = survival(np.random.default_rng(0), int(rows / _READINGS))
    return lambda: _fit(data)


def _fit(data):
    return calme.joint_cox(
        "Surv(time, event) ~ z", data, longitudinal="w ~ t | id", progress=False
    )
