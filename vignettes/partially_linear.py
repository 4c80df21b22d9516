"""Liang (2009): a partially linear mixed model with a covariate measured with error."""

import numpy as np
from _page import Page, mean_with_error

import calme

SLOPE = 1.85
#: The paper's model: a slope and a curve for each subject, independent of each other.
RANDOM = "~ x + s(z) || id"
#: Table 1 by (error SD, n, m): the mean and SD of the corrected, then the naive, slope.
TABLE_1 = {
    (0.1, 20, 30): (1.876, 0.355, 1.784, 0.352),
    (0.1, 40, 30): (1.873, 0.256, 1.759, 0.243),
    (0.1, 60, 30): (1.887, 0.305, 1.742, 0.299),
    (0.1, 20, 50): (1.831, 0.338, 1.650, 0.337),
    (0.1, 40, 50): (1.822, 0.227, 1.670, 0.266),
    (0.1, 60, 50): (1.848, 0.180, 1.706, 0.201),
    (0.1, 20, 70): (1.824, 0.238, 1.672, 0.238),
    (0.1, 40, 70): (1.796, 0.214, 1.627, 0.208),
    (0.1, 60, 70): (1.813, 0.180, 1.628, 0.185),
    (0.25, 20, 30): (1.890, 0.343, 1.298, 0.354),
    (0.25, 40, 30): (1.885, 0.317, 1.257, 0.326),
    (0.25, 60, 30): (1.891, 0.264, 1.253, 0.264),
    (0.25, 20, 50): (1.822, 0.258, 1.128, 0.254),
    (0.25, 40, 50): (1.799, 0.237, 1.100, 0.248),
    (0.25, 60, 50): (1.832, 0.207, 1.179, 0.206),
    (0.25, 20, 70): (1.821, 0.239, 1.127, 0.219),
    (0.25, 40, 70): (1.790, 0.197, 1.128, 0.194),
    (0.25, 60, 70): (1.809, 0.192, 1.089, 0.195),
}
#: Table 2: the slope of CD4 and its SE in the four scenarios.
TABLE_2 = {
    "(i)": "-0.272 (0.10)",
    "(ii)": "-0.358 (0.143)",
    "(iii)": "-0.692 (0.134)",
    "(iv)": "-1.046 (0.223)",
}


def study(seed, term, random=RANDOM, family="binomial", **design):
    """Fit one simulated data set, and score the fit against the truth."""
    data = calme.simulate.partially_linear(family=family, seed=seed, **design)
    fit = calme.gplmm(
        f"y ~ {term} + s(z)", data, random=random, family=family, method="pql"
    )
    low, high = fit.conf_int().loc["x"]
    curve, truth = fit.curves(data["z"]), data["curve_latent"]
    at_zero = data.assign(x=0.0)

    def curve_error(level):
        fitted = fit.predict(at_zero, level=level, scale="link", calibrated=True)
        return np.mean((fitted - data["subject_curve_latent"]) ** 2)

    return {
        "slope": fit.params["x"],
        "se": fit.bse["x"],
        "covers": low <= data.attrs["truth"]["params"]["x"] <= high,
        "curve_covers": truth.between(curve["conf_low"], curve["conf_high"]).mean(),
        "naive": fit.unadjusted.params["x"],
        "with_curves": curve_error("subject"),
        "without_curves": curve_error("population"),
        "slope_variance": fit.cov_re.loc["x", "x"],
        "warned": any("smooth trajectory" in note for note in fit.notes),
    }


def fitted(page, results, runs):
    """The number of data sets, and of those that could not be fitted."""
    return f"{page.runs(runs)} ({page.runs(runs) - len(results)})"


def mean_and_sd(values):
    return f"{mean_with_error(values, 2)} / {values.std():.2f}"


def liver_disease(page):
    page.text("""
        How does the chance of an enlarged liver depend on serum bilirubin? In `pbcseq`,
        312 patients with primary biliary cirrhosis were seen for up to 14 years. The
        chance drifts with time, differently in each patient, and a single bilirubin
        reading is a noisy measure of the patient's level. Liang (2009)
        asks the same of viral suppression and CD4 counts.
        [The manual](../docs/gplmm.md) describes the model. This page asks for the paper's
        estimator, `method="pql"`, by name; the default is the likelihood.

        ## An enlarged liver and bilirubin
    """)
    with page.code():
        pbc = calme.datasets.load("pbcseq")
        fit = calme.gplmm(
            "hepato ~ me(logbili) + s(years)",
            pbc,
            random="~ s(years) | id",
            family="binomial",
            method="pql",
        )
        print(fit.summary())
    slope, naive = fit.params["logbili"], fit.unadjusted.params["logbili"]
    page.text(f"""
        Within a patient, doubling bilirubin multiplies the odds by {2**slope:.2f}. Taking
        the readings as exact gives {2**naive:.2f}.
    """)
    page.figure(
        fit.plot(),
        "curve",
        "The population curve with and without calibration, as in the paper's Figure 2.",
    )
    page.figure(
        fit.plot("subjects"),
        "subjects",
        "The four patients with most visits, as in the paper's Figure 3.",
    )
    by_likelihood(page, pbc, fit)
    return pbc


def by_likelihood(page, pbc, fit):
    page.text("""
        ## The same model by likelihood

        The summary warns that the patients differ too widely for PQL. The default method
        integrates over their effects in place of linearising the model.
    """)
    with page.code():
        default = calme.gplmm(
            "hepato ~ me(logbili) + s(years)",
            pbc,
            random="~ s(years) | id",
            family="binomial",
        )
        print(calme.compare({"PQL": fit, "Likelihood": default}))
    page.text(f"""
        Doubling bilirubin now multiplies the odds by {2 ** default.params.iloc[0]:.2f}, and
        the patients' curves have an SD of {default.cov_re.iloc[-1, -1] ** 0.5:.1f} where PQL
        found {fit.cov_re.iloc[-1, -1] ** 0.5:.1f}. **This is the estimate to report.** In
        [simulations of such short series](../docs/validation.md), the likelihood recovers
        the slope and PQL falls well short of it.
    """)


def four_scenarios(page, pbc):
    page.text("""
        ## Table 2: four scenarios

        The paper fits a parametric model (its equation 13) and the partially linear one
        (14), each without and with calibration. Its data, from PACTG 345, are not public,
        so its figures cannot be reproduced. Here are the same four models for `pbcseq`.
    """)
    with page.code():
        parametric = calme.gplmm(
            "hepato ~ me(logbili, time=years) + years",
            pbc,
            random="~ 0 + logbili + years | id",
            family="binomial",
            method="pql",
        )
        smooth = calme.gplmm(
            "hepato ~ me(logbili) + s(years)",
            pbc,
            random="~ logbili + s(years) || id",
            family="binomial",
            method="pql",
        )
    fits = [parametric.unadjusted, parametric, smooth.unadjusted, smooth]
    page.table(
        [
            {
                "Scenario": scenario,
                "Time trend": "curves" if fit.bandwidth else "lines",
                "Calibrated": "no" if fit.unadjusted is fit else "yes",
                "Published: CD4 (SE)": published,
                "`pbcseq`: log bilirubin (SE)": f"{fit.params['logbili']:.3f} "
                f"({fit.bse['logbili']:.3f})",
            }
            for (scenario, published), fit in zip(TABLE_2.items(), fits, strict=True)
        ]
    )
    page.text("""
        The paper's p-value for (ii), 0.0014, does not follow from its estimate and SE,
        which give 0.012.

        The public trial ACTG 315 is close to the paper's: is the viral load below 400
        copies, given the CD4 count and the time on treatment?
    """)
    trial = page.paper_data("actg315")
    if trial is not None:
        with page.code():
            trial["suppressed"] = 10 ** trial["log10rna"] < 400
            fit = calme.gplmm(
                "suppressed ~ me(log(cd4)) + s(log(1 + day))",
                trial,
                random="~ s(log(1 + day)) | id",
                family="binomial",
                method="pql",
            )
            print(calme.compare({"(iii)": fit.unadjusted, "(iv)": fit}))


def table_1(page, runs=100):
    page.text(f"""
        ## Table 1: the simulation

        The data are from `calme.simulate.partially_linear`: n subjects with m binary
        responses each, and a true slope of {SLOPE}. In the printed design (A), x is drawn
        afresh at every visit. It has no trajectory to follow, so we calibrate it from
        the known error SD, with `me(x, sd=)`. Cells are the mean ± its Monte Carlo error
        / the SD of the estimates. The paper used 500 data sets.
    """)
    rows = []
    for (sd, n, m), published in list(TABLE_1.items())[: 1 if page.quick else None]:
        results = page.simulate(
            study, runs, term=f"me(x, sd={sd})", n=n, m=m, error_sd=sd
        )
        rows.append(
            {
                "Error SD": str(sd),
                "n × m": f"{n} × {m}",
                "Published, corrected": "{:.2f} / {:.2f}".format(*published[:2]),
                "calme, corrected": mean_and_sd(results["slope"]),
                "Published, naive": "{:.2f} / {:.2f}".format(*published[2:]),
                "calme, naive": mean_and_sd(results["naive"]),
                "Data sets (failed)": fitted(page, results, runs),
            }
        )
    page.table(rows)
    page.text("""
        Rows share their seeds, so their Monte Carlo errors are not independent.
    """)


def calibrations(page):
    page.text("""
        ## Which calibration, and do the intervals cover?

        All rows have 40 subjects with 50 visits, and an error SD of 0.25. In design B, x
        has the same variance as in A, but follows a smooth curve in each subject. Coverage
        is of 95% sandwich intervals; the curve's is pointwise, averaged over the rows.
    """)
    rows = []
    for design, term, runs in [
        ("A", "me(x, sd=0.25)", 200),
        ("B", "me(x)", 200),
        ("A", "me(x)", 20),
    ][: 1 if page.quick else None]:
        results = page.simulate(study, runs, term=term, design=design)
        rows.append(
            {
                "Design": design,
                "Term": f"`{term}`",
                "Slope / SD": mean_and_sd(results["slope"]),
                "Mean SE": f"{results['se'].mean():.2f}",
                "Coverage": mean_with_error(results["covers"]),
                "Curve coverage": mean_with_error(results["curve_covers"]),
                "Naive slope": mean_with_error(results["naive"], 2),
                "Warned": f"{results['warned'].mean():.0%}",
                "Data sets (failed)": fitted(page, results, runs),
            }
        )
    page.table(rows)
    page.text("""
        The last row is the paper's method on the paper's design, and **it does not
        reproduce the published corrected column**. A spline through readings that are
        independent from visit to visit takes nearly all of x for error, and the slope on
        what is left is wild. calme warns of that ("Warned"). The published SDs are also
        no larger with correction than without, which rescaling a slope cannot give; they
        resemble fits to the true x.
    """)


def subject_curves(page, runs=100):
    page.text("""
        ## Subjects who differ widely

        Here x has no error, and the SDs of the subjects' slopes and curve coefficients
        are 1, not 0.1. The curve error is the mean squared error of the subjects' true
        curves, estimated by their own fitted curves and by the population's. The true
        slope is 1.85, or 0.925 for the poisson, and its true variance is 1.
    """)
    rows = []
    for family, design, n, m, bar in [
        ("gaussian", "A", 20, 30, "||"),
        ("poisson", "A", 20, 30, "||"),
        ("binomial", "A", 40, 50, "||"),
        ("gaussian", "A", 20, 30, "|"),
        ("gaussian", "B", 20, 30, "||"),
        ("gaussian", "B", 20, 30, "|"),
    ][: 1 if page.quick else None]:
        results = page.simulate(
            study,
            runs,
            term="x",
            random=f"~ x + s(z) {bar} id",
            family=family,
            design=design,
            n=n,
            m=m,
            error_sd=0,
            curve_sd=1,
        )
        rows.append(
            {
                "Model": f"{family}, {design}, {n} × {m}",
                "Slope and curve": "independent" if bar == "||" else "correlated",
                "Slope / SD": mean_and_sd(results["slope"]),
                "Coverage": mean_with_error(results["covers"], 2),
                "Curve coverage": mean_with_error(results["curve_covers"], 2),
                "Own curve error": mean_with_error(results["with_curves"], 2),
                "Population curve error": mean_with_error(results["without_curves"], 2),
                "Slope variance": mean_with_error(results["slope_variance"], 2),
                "Data sets (failed)": fitted(page, results, runs),
            }
        )
    page.table(rows)
    page.text("""
        Subject curves cut the error in every family. The poisson slope is too
        steep, by about half its SD. The binomial row shows the known weakness of PQL: with
        binary responses and large subject effects, the slope is pulled toward 0 and the
        intervals cover too seldom. PQL warns in both cases, and the default likelihood has
        neither bias in [the same designs](../docs/validation.md).

        In design B, where x is itself a smooth curve, a subject's slope is hard to
        tell from its curve, and the slope's variance is overstated, most when the two may
        be correlated.
    """)


def main():
    page = Page(__file__, "A smooth trend, and a covariate measured with error")
    four_scenarios(page, liver_disease(page))
    table_1(page)
    calibrations(page)
    subject_curves(page)
    page.write()


if __name__ == "__main__":
    main()
