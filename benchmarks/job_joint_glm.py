"""`joint_glm` on 500 subjects, beside statsmodels' mixed model for the marker alone."""

import warnings

from timing import Comparison, best_time

import calme


def comparisons():
    data = calme.simulate.joint(500)
    return [
        Comparison(
            "joint_glm, 500 subjects",
            best_time(lambda: _fit(data)),
            "statsmodels MixedLM, marker alone",
            best_time(lambda: _fit_marker(data)),
            target=10,
        )
    ]


def prepare(rows):
    data = calme.simulate.joint(rows // 5, missing=0)
    return lambda: _fit(data)


def _fit(data):
    return calme.joint_glm(
        "y ~ 1", data, longitudinal="w ~ time | id", family="binomial"
    )


def _fit_marker(data):
    import statsmodels.formula.api as smf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return smf.mixedlm("w ~ time", data, groups="id", re_formula="~time").fit()
