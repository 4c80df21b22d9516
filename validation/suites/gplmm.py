"""Repeated binary or count responses, and curves: `gplmm`

The model assumes normal subject effects that are independent of the covariates; rows that
are independent given those effects, with the family's variance; a smooth curve; and visits
that are missed at random. `me()` assumes additive normal errors of the stated SD.

Unless a row says otherwise, 200 subjects have 6 binary visits, their intercepts have an SD
of 2, and the fit is `y ~ x + group + s(z) + (1 | id)`. Counts have 100 subjects and an SD
of 0.7. `w` is a reading of x. A curve's bias is given as a share of one unit of the link.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import special

import calme
from validation.designs import gplmm as designs
from validation.trial import Reading, Trial, coefficients, null_test

NB = "negative_binomial"
AT = np.linspace(0.05, 0.95, 19)
#: An interval that allows for smoothing is conservative where the curve is nearly straight.
CURVE, BAND = (0.92, 1.0), (0.9, 1.0)


def simulator(family="binomial", **form):
    counts = {"n": 100, "sd": 0.7} if family in ("poisson", NB) else {}
    return partial(designs.visits, family=family, **{**counts, **form})


def fitter(family="binomial", terms="x + group + s(z)", random="1", **options):
    formula = f"y ~ {terms} + ({random} | id)"
    return partial(calme.gplmm, formula, family=family, **options)


def curve_readings(fit, truth, *, term=None, centred=False, at=AT, band=BAND):
    """``truth`` is the true curve at ``at``."""
    table = fit.curves(at, term=term, centred=centred)
    name = table["term"].iloc[0] + ", centred" * centred
    inside = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
    in_band = ((table["band_low"] <= truth) & (truth <= table["band_high"])).all()
    estimate = table["estimate"].to_numpy()
    return {
        name: Reading(
            estimate=estimate, truth=truth, covered=inside, unit=1, wanted=CURVE
        ),
        f"{name}: band": Reading(
            estimate=np.nan, truth=1.0, covered=in_band, wanted=band
        ),
    }


def in_full(family, sd, curve=designs.trend):
    """The slope, the group's effect, the subjects' SD, and the curve both ways."""

    def readings(fit, data):
        mean = curve(data["z"]).mean()
        return {
            **coefficients(fit, {"x": designs.SLOPE[family], "group": 0.5}),
            "SD of intercepts": Reading(
                estimate=fit.cov_re.iloc[0, 0] ** 0.5, truth=sd
            ),
            **curve_readings(fit, designs.LEVEL[family] + curve(AT)),
            **curve_readings(fit, curve(AT) - mean, centred=True),
        }

    return readings


def overdispersed(fit, data):
    """The subjects' SD and the level take up some of the overdispersion, as a note says."""
    readings = in_full("poisson", 0.7)(fit, data)
    absorbing = "SD of intercepts", "s(z)"
    return {
        name: replace(r, judged=name not in absorbing) for name, r in readings.items()
    }


def plain(
    name, family="binomial", *, sets=100, fit=None, truth=None, ending=None, **form
):
    """A fit to the true x. ``simulate`` replaces the design, and ``ending`` is Trial's."""
    slope = form.get("slope", designs.SLOPE[family])
    return Trial(
        name=name,
        simulate=form.pop("simulate", None) or simulator(family, **form),
        fit=fit or fitter(family),
        truth=truth or {"x": slope, "group": 0.5},
        sets=sets,
        **(ending or {}),
    )


def noisy(name, family="binomial", *, error_sd=0.8, stated=None, truth=None, **more):
    slope = more.get("slope", designs.SLOPE[family])
    fit = fitter(family, f"me(w, sd={stated or error_sd:.3f}) + group + s(z)")
    return plain(
        name, family, fit=fit, truth=truth or {"w": slope}, error_sd=error_sd, **more
    )


def changed(family, change, **form):
    """A design that ``change(rng, data)`` has altered."""
    return lambda rng: change(rng, simulator(family, **form)(rng))


def shortfall(reason):
    return {"expect": "shortfall", "reason": reason}


WARNS = {"expect": "warns"}


def liang(family, term, sets):
    """The paper's design A, with slopes and curves of SD 1."""
    n, m, size = (40, 50, 1) if family == "binomial" else (20, 30, 0.5)
    curve = size * (np.cos(2 * np.pi * AT) + 2 * np.sin(2 * np.pi * AT))

    def simulate(rng):
        seed, error = int(rng.integers(2**31)), 0.25 * (term != "x")
        return calme.simulate.partially_linear(
            n, m, family=family, curve_sd=1, error_sd=error, seed=seed
        )

    def readings(fit, data):
        shape = curve - data["curve_latent"].mean()
        curves = {
            **curve_readings(fit, curve, band=(0.87, 1)),
            **curve_readings(fit, shape, centred=True, band=(0.87, 1)),
        }
        return {
            **coefficients(fit, {"x": 1.85 * size}),
            **(curves if term == "x" else {}),
        }

    return Trial(
        name=f"Liang's {family} design, {n} x {m}, subject curves: {term}",
        simulate=simulate,
        fit=fitter(family, f"{term} + s(z)", "x + s(z)"),
        truth=readings,
        sets=sets,
    )


def null_trial(name, terms, arms, **more):
    def simulate(rng):
        data = designs.null_trial(rng)
        return data.assign(arm=np.array(arms)[data["arm"]])

    return Trial(
        name=name,
        design="null trial",
        simulate=simulate,
        fit=fitter("binomial", terms, method=more.pop("method", None)),
        truth=lambda fit, data: {"arm:t": null_test(fit.pvalues.iloc[-1])},
        **more,
    )


def no_effects(fit, data):
    tests = fit.anova()["p_value"]
    return {
        f"test of {term}": null_test(
            tests[term], wanted=CURVE if "s(" in term else (0.92, 0.98)
        )
        for term in tests.index.drop("group")
    }


def by_group(rng):
    """A second smooth effect, of x, and a curve that only one group follows."""
    data = designs.visits(rng, slope=0, sd=1, between=0)
    more = np.tanh(data["x"]) - (1 - data["group"]) * designs.trend(data["z"])
    return designs.with_noise(rng, data, "binomial", more.to_numpy())


def by_group_readings(fit, data):
    at = np.linspace(-2, 2, 17)
    trend = designs.trend(AT) - designs.trend(data["z"]).mean()
    return {
        **curve_readings(
            fit, np.tanh(at) - np.tanh(data["x"]).mean(), term="s(x)", at=at
        ),
        **curve_readings(fit, 0 * AT, term="s(z):C(group)[0]"),
        **curve_readings(fit, trend, term="s(z):C(group)[1]"),
    }


def skewed_time(fit, data):
    at = np.exp(1.2 * special.ndtri(AT))
    return {
        **coefficients(fit, {"x": 1}),
        **curve_readings(fit, designs.trend(AT), at=at),
    }


def corrected_means(fit, data):
    mean = fit.marginal_means("group", at={"w": 1, "z": 0.5}).iloc[1]
    covered = mean["conf_low"] <= 0.5 <= mean["conf_high"]
    return {
        "mean of group 1 at x = 1": Reading(
            estimate=mean["estimate"], truth=0.5, covered=covered, unit=1
        ),
        "test of a null factor": null_test(fit.anova().loc["site", "p_value"]),
    }


def wavy(z):
    return np.sin(8 * np.pi * z)


def outliers(rng, data):
    return data.assign(
        y=data["y"] + (rng.random(len(data)) < 0.02) * rng.normal(0, 10, len(data))
    )


EXACT = [
    plain("Binary, SD 2", between=0, truth=in_full("binomial", 2), sets=200),
    plain("Binary, SD 3", between=0, sd=3, truth=in_full("binomial", 3), sets=200),
    plain(
        "Binary, SD 3, by PQL",
        between=0,
        sd=3,
        fit=fitter(method="pql"),
        sets=40,
        truth={"x": 1},
        ending={**WARNS, "design": "Binary, SD 3"},
    ),
    plain(
        "Binary, subject curves of SD 1",
        between=0,
        curve_sd=1,
        fit=fitter(random="s(z)"),
        truth={"x": 1},
        sets=60,
    ),
    liang("binomial", "x", 80),
    liang("poisson", "x", 100),
    plain(
        "Counts with α = 0.5, as Poisson",
        "poisson",
        alpha=0.5,
        between=0,
        sets=200,
        truth=overdispersed,
    ),
    plain(
        "Counts with α = 0.5, as Poisson with model SEs",
        "poisson",
        alpha=0.5,
        between=0,
        fit=fitter("poisson", se="model"),
        sets=40,
        ending=WARNS,
    ),
    plain(
        "Counts with α = 0.5, as negative binomial", NB, alpha=0.5, between=0, sets=200
    ),
    plain(
        "Poisson counts, with model SEs", "poisson", fit=fitter("poisson", se="model")
    ),
    null_trial("Null trial with a rare event", "arm + arm:t + s(t)", [0, 1], sets=200),
    null_trial(
        "Null trial, with the other arm as the reference",
        "arm * t + s(t)",
        ["b", "a"],
        sets=200,
    ),
    null_trial(
        "Null trial, by PQL",
        "arm + arm:t + s(t)",
        [0, 1],
        method="pql",
        sets=30,
        **WARNS,
    ),
]

WITH_ERROR = [
    noisy("me(), reliability 0.7", between=0, error_sd=0.655),
    noisy("me(), reliability 0.5, SD 3", between=0, error_sd=1, sd=3),
    noisy("me(), reliability 0.5, slope 2", between=0, error_sd=1, slope=2),
    noisy(
        "me(), counts with α = 0 and reliability 0.5, as negative binomial",
        NB,
        between=0,
        error_sd=1,
    ),
    *(
        noisy(
            f"me(), {family}, {between:.0%} of x between subjects",
            family,
            between=between,
            alpha=0.5 * (family == NB),
            sets=400,
        )
        for family in ("gaussian", "binomial", "poisson", NB)
        for between in (0, 0.5, 1)
    ),
    liang("binomial", "me(x, sd=0.25)", 40),
    liang("poisson", "me(x, sd=0.25)", 40),
    noisy("me(), skewed x", x_shape="skewed"),
    noisy(
        "me(), missed visits",
        simulate=changed("binomial", designs.missed_visits, n=300),
    ),
    noisy("me(), 15 gaussian subjects", "gaussian", n=15, sets=200),
    noisy(
        "me(), an SD of 0.6 stated for 0.8",
        stated=0.6,
        sets=60,
        ending=shortfall("The data cannot reveal a wrong error SD."),
    ),
    plain(
        "me(), means and the test of a factor",
        truth=corrected_means,
        fit=fitter(terms="me(w, sd=0.8) + group + site + s(z)"),
        simulate=changed(
            "binomial",
            lambda rng, d: d.assign(site=(d["id"] % 3).map("site {}".format)),
        ),
    ),
    plain(
        "me(), replicates in a third of the subjects",
        truth={"w": 1, "v": -0.5},
        simulate=partial(designs.replicated, family="binomial"),
        fit=fitter(terms="me(w, again) + v + group + s(z)"),
    ),
    plain(
        "me(), from smooth trajectories, 60 x 15",
        truth={"x": 1.85},
        fit=fitter(terms="me(x) + s(z)"),
        simulate=lambda rng: calme.simulate.partially_linear(
            60, 15, design="B", seed=int(rng.integers(2**31))
        ),
        sets=100,
    ),
    *(
        plain(
            f"A confounder that changes by visit, {family}",
            truth={"x": 0.5},
            simulate=partial(designs.distorted, family=family),
            fit=partial(calme.gplmm, "y ~ x + s(z) + (1 | id) | u", family=family),
        )
        for family in ("gaussian", "binomial", "poisson")
    ),
]

BROKEN = [
    plain("12 subjects with 12 binary visits", n=12, m=12, sd=1, sets=200),
    plain("12 gaussian subjects", "gaussian", n=12, sets=200),
    plain("12 subjects with counts", NB, n=12, alpha=0.5, sets=200),
    plain("Two binary visits", n=400, m=2),
    plain("Missed visits", simulate=changed("binomial", designs.missed_visits, n=300)),
    plain(
        "Dropout after an event",
        simulate=changed("binomial", partial(designs.dropout, cause="y"), n=300),
    ),
    plain(
        "Dropout by the unseen risk",
        simulate=changed("binomial", partial(designs.dropout, cause="eta"), n=300),
        ending=shortfall(
            "The data cannot reveal dropout that depends on a subject's effect."
        ),
    ),
    plain("A rare event, in 4% of rows", n=400, level=-5, sd=1.5),
    plain("No variance between subjects", sd=0),
    plain("Skewed subject effects", effects="skewed"),
    plain("Heavy-tailed subject effects", effects="heavy"),
    plain("Heavy-tailed x", x_shape="heavy"),
    plain(
        "Gaussian, 2% of rows ten times as noisy",
        "gaussian",
        simulate=changed("gaussian", outliers),
    ),
    plain(
        "Gaussian, a variance that grows with x",
        "gaussian",
        simulate=changed(
            "gaussian",
            lambda rng, d: d.assign(y=rng.normal(d["eta"], np.exp(d["x"] / 2))),
        ),
    ),
    plain("Gaussian, a random slope left out", "gaussian", slope_sd=0.7),
    plain(
        "Binary, a random slope of SD 0.7",
        slope_sd=0.7,
        fit=fitter(random="x"),
        sets=100,
    ),
    plain("Binary, that slope left out", slope_sd=0.7, ending=WARNS),
    plain("Counts, a random slope left out", "poisson", slope_sd=0.2, ending=WARNS),
    plain(
        "Counts, serial correlation",
        "poisson",
        simulate=changed(
            "poisson",
            lambda rng, d: designs.with_noise(
                rng, d, "poisson", designs.serial(rng, 100, 6) / 2
            ),
        ),
    ),
    plain(
        "Counts, a fifth of them extra zeros",
        NB,
        simulate=changed(
            NB, lambda rng, d: d.assign(y=d["y"] * (rng.random(len(d)) > 0.2))
        ),
    ),
    plain(
        "Subject effects that follow the subject's mean x",
        simulate=changed(
            "binomial",
            lambda rng, d: designs.with_noise(
                rng, d, "binomial", d.groupby("id")["x"].transform("mean").to_numpy()
            ),
        ),
        sets=60,
        ending=shortfall(
            "Like any mixed model, it mixes the slopes within and between subjects."
        ),
    ),
    plain(
        "The probit link",
        fit=fitter(sm.families.Binomial(sm.families.links.Probit())),
        sets=80,
        simulate=changed(
            "binomial", lambda rng, d: d.assign(y=1 * (rng.normal(d["eta"]) > 0)), sd=1
        ),
    ),
    plain(
        "No effect of x or of z",
        slope=0,
        curve=np.zeros_like,
        truth=no_effects,
        sets=200,
    ),
    plain(
        "Gaussian, a curve with four waves",
        "gaussian",
        curve=wavy,
        truth=in_full("gaussian", 2, wavy),
    ),
    plain(
        "Gaussian, a curve over a log-normal time",
        "gaussian",
        truth=skewed_time,
        ending=WARNS,
        sets=60,
        simulate=changed(
            "gaussian", lambda rng, d: d.assign(z=np.exp(1.2 * special.ndtri(d["z"])))
        ),
    ),
    plain(
        "Two smooths, one of them by group",
        simulate=by_group,
        truth=by_group_readings,
        fit=fitter(terms="s(x) + C(group) + s(z, by=C(group))"),
        sets=100,
    ),
]

TRIALS = [*EXACT, *WITH_ERROR, *BROKEN]
