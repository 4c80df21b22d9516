"""Binary mixed models: 5,000 subjects beside ``glmm``, and subject curves beside mgcv."""

import numpy as np
from timing import Comparison, best_time, time_in_r

import calme
from validation.designs.gplmm import visits

try:
    import glmm
except ImportError:
    glmm = None

FORMULA = "y ~ x + group + z + (1 | id)"
_SETUP = "suppressMessages(library(mgcv)); d$id <- factor(d$id)"
#: A population curve, a small smooth for each subject, and a random slope.
_BAM = """
    suppressWarnings(bam(
        y ~ x + s(z) + s(z, id, bs = "fs", k = 5) + s(x, id, bs = "re"),
        family = binomial, data = d, discrete = TRUE))
"""


def comparisons():
    return [_many_subjects(), _subject_curves()]


def prepare(rows):
    data = _cohort(rows // 7)
    return lambda: calme.gplmm(
        "y ~ x + group + s(z) + (1 | id)", data, family="binomial"
    )


def _cohort(subjects):
    """Each has 6 to 8 visits."""
    data = visits(np.random.default_rng(0), subjects, m=8)
    return data[data["visit"] < 6 + data["id"] % 3].reset_index(drop=True)


def _many_subjects():
    data = _cohort(5000)
    labelled = data.astype({"id": str})

    def ours(**options):
        return calme.gplmm(FORMULA, data, family="binomial", **options)

    def theirs():
        return glmm.fit(labelled, FORMULA, family="binomial", nagq=15)

    if glmm:  # a faster answer counts only if it is as accurate
        exact = ours(nodes=61, se="model")
        own, peer = (
            np.abs((b - exact.params) / exact.bse).max()
            for b in (ours().params, theirs().beta)
        )
        print(f"gplmm is within {own:.4f} SE of 61 nodes, and glmm within {peer:.4f}.")
        assert own < peer + 0.005
    return Comparison(
        "gplmm, 5,000 subjects x 6 to 8 binary visits",
        best_time(ours),
        "glmm at 15 nodes",
        glmm and best_time(theirs),
        target=2,
    )


def _subject_curves():
    data = calme.simulate.partially_linear(40, 50)
    model = "y ~ x + s(z) + (x + s(z) || id)"
    return Comparison(
        "gplmm, subject curves, 40 subjects x 50 visits",
        best_time(lambda: calme.gplmm(model, data, family="binomial")),
        "mgcv bam with subject smooths",
        time_in_r(_SETUP, _BAM, data),
        target=3,
    )
