"""A binary response for 40 subjects with 50 visits each, beside mgcv's ``bam``."""

from timing import Comparison, best_time, time_in_r

import calme

_SETUP = "suppressMessages(library(mgcv)); d$id <- factor(d$id)"
#: A population curve, a small smooth for each subject, and a random slope.
_BAM = """
    suppressWarnings(bam(
        y ~ x + s(z) + s(z, id, bs = "fs", k = 5) + s(x, id, bs = "re"),
        family = binomial, data = d, discrete = TRUE))
"""


def comparisons():
    data = calme.simulate.partially_linear(40, 50)
    return [
        Comparison(
            "gplmm, 40 subjects x 50 visits",
            best_time(lambda: _fit(data)),
            "mgcv bam with subject smooths",
            time_in_r(_SETUP, _BAM, data),
            target=3,
        )
    ]


def prepare(rows):
    data = calme.simulate.partially_linear(rows // 50, 50)
    return lambda: _fit(data)


def _fit(data):
    return calme.gplmm(
        "y ~ x + s(z)", data, random="~ x + s(z) || id", family="binomial"
    )
