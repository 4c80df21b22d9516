"""A marker and survival; then the binary endpoints of Li, Zhang and Davidian (2004)."""

import contextlib
import textwrap

import numpy as np
from _page import Page, mean_with_error

import calme

METHODS = {
    "N": "naive",
    "RC": "calibration",
    "RR": "refined",
    "SS": "sufficiency",
    "CS": "conditional",
}
TERMS = {"β0": "Intercept", "β11": "w[Intercept]", "β12": "w[time]"}
CASES = {"a": "normal", "b": "bimodal", "c": "skewed", "d": "t"}

# The paper's Table 1: RB, SD, SE and CP of β0, of β11 and of β12.
TABLE_1 = {
    "normal": {
        "N": "-25.3 0.22 0.22 0.20  -32.0 0.18 0.19 0.01  -14.5 0.20 0.20 0.67",
        "RC": "-17.3 0.23 0.23 0.51  -17.0 0.23 0.24 0.41  -17.0 0.21 0.21 0.58",
        "RR": "1.4 0.38 0.37 0.95  2.1 0.44 0.43 0.96  1.7 0.30 0.30 0.97",
        "SS": "3.0 0.41 0.42 0.97  3.7 0.49 0.50 0.97  3.1 0.32 0.33 0.98",
        "CS": "2.6 0.38 0.41 0.97  3.2 0.44 0.50 0.96  2.8 0.30 0.32 0.97",
    },
    "bimodal": {
        "N": "-14.0 0.25 0.25 0.69  -18.3 0.22 0.21 0.30  -8.0 0.23 0.23 0.87",
        "RC": "-4.4 0.27 0.26 0.89  0.1 0.28 0.26 0.92  -11.6 0.23 0.23 0.80",
        "RR": "39.5 1.05 0.72 0.95  46.3 1.32 0.91 0.97  28.6 0.74 0.52 0.96",
        "SS": "2.8 0.37 0.36 0.96  2.5 0.36 0.36 0.95  2.6 0.33 0.32 0.95",
        "CS": "3.0 0.38 0.37 0.95  2.6 0.37 0.37 0.95  2.7 0.33 0.33 0.96",
    },
    "skewed": {
        "N": "-25.0 0.21 0.22 0.20  -32.1 0.19 0.19 0.01  -14.5 0.21 0.20 0.68",
        "RC": "-17.1 0.23 0.23 0.53  -17.1 0.24 0.24 0.40  -17.2 0.21 0.21 0.60",
        "RR": "1.8 0.40 0.37 0.95  1.9 0.47 0.43 0.94  1.6 0.33 0.30 0.94",
        "SS": "3.3 0.45 0.43 0.96  3.4 0.56 0.51 0.95  2.9 0.35 0.33 0.96",
        "CS": "3.1 0.42 0.42 0.95  3.2 0.51 0.51 0.94  2.8 0.33 0.33 0.95",
    },
    "t": {
        "N": "-28.9 0.21 0.21 0.11  -36.5 0.18 0.19 0.00  -17.0 0.20 0.21 0.59",
        "RC": "-21.3 0.23 0.23 0.35  -22.5 0.23 0.23 0.19  -19.3 0.21 0.21 0.53",
        "RR": "-6.6 0.37 0.33 0.84  -7.9 0.41 0.37 0.81  -4.4 0.30 0.28 0.90",
        "SS": "3.5 0.47 0.45 0.97  3.9 0.57 0.56 0.97  3.6 0.35 0.35 0.97",
        "CS": "3.4 0.44 0.45 0.96  3.7 0.52 0.55 0.95  3.4 0.34 0.35 0.97",
    },
}


def study(seed, methods, family="binomial", min_visits=None, **design):
    """Fit one simulated data set by each method. One that fails is left out."""
    data = calme.simulate.joint(seed=seed, family=family, **design)
    truth, fits = data.attrs["truth"]["params"], {}
    for short in methods:
        if short == "N" and fits:
            fits[short] = next(iter(fits.values())).unadjusted
            continue
        with contextlib.suppress(calme.ConvergenceError):
            fits[short] = calme.joint_glm(
                "y ~ 1",
                data,
                longitudinal="w ~ time | id",
                family=family,
                method=METHODS[short],
                min_visits=min_visits,
            )
    row = {}
    for short, fit in fits.items():
        estimates, errors = fit.params, fit.bse
        for symbol, term in TERMS.items():
            row[f"{short} {symbol} error"] = estimates[term] - truth[term]
            row[f"{short} {symbol} se"] = errors[term]
    return row


def outcomes(results, short, symbol):
    """The errors, the SEs and the intervals' hits, in the fits that succeeded."""
    columns = [f"{short} {symbol} error", f"{short} {symbol} se"]
    error, se = (c for _, c in results.reindex(columns=columns).dropna().items())
    return error, se, error.abs() <= 1.96 * se


def table_1(results, published):
    truth, rows = calme.simulate.joint(1).attrs["truth"]["params"], []
    for k, (symbol, term) in enumerate(TERMS.items()):
        for short in METHODS:
            bias, sd, mean_se, coverage = published[short].split()[4 * k : 4 * k + 4]
            error, se, covered = outcomes(results, short, symbol)
            percent = 100 * error / truth[term]
            their_error = 100 * float(sd) / abs(truth[term]) / np.sqrt(1000)
            apart = abs(percent.mean() - float(bias)) / np.hypot(
                percent.sem(), their_error
            )
            rows.append(
                {
                    "": symbol,
                    "Method": short,
                    "Failed": str(len(results) - len(error)),
                    "RB, paper": bias,
                    "RB, calme": mean_with_error(percent, 1) + " †" * int(apart > 3),
                    "SD": f"{sd} / {error.std():.2f}",
                    "SE": f"{mean_se} / {se.mean():.2f}",
                    "CP, paper": coverage,
                    "CP, calme": mean_with_error(covered, 2),
                }
            )
    return rows


def performance(results, short):
    """How one method does for β11."""
    error, se, covered = outcomes(results, short, "β11")
    return {
        "Method": short,
        "Failed": f"{len(results) - len(error)} of {len(results)}",
        "Bias": mean_with_error(error),
        "SD": f"{error.std():.3f}",
        "Median SE": f"{se.median():.3f}",
        "CP": mean_with_error(covered),
    }


def survival(page):
    page.text("""
        Does a noisy, repeated marker predict an endpoint? This page first asks that of a
        time to death, with [`joint_cox`](../docs/joint_cox.md). It then turns to the
        binary endpoints of Li, Zhang and Davidian (2004, *Biometrics*), with
        [`joint_glm`](../docs/joint_glm.md), and reproduces their table.

        ## Bilirubin and survival

        `pbcseq` follows 312 patients of a trial in primary biliary cirrhosis, with serum
        bilirubin read about once a year. How does the hazard of death follow its true
        current value? A transplant counts as censoring. Follow-up is in days, so we put
        it on the clock of the visits.
    """)
    with page.code():
        pbc = calme.datasets.load("pbcseq")
        formula = "Surv(futime / 365.25, dead) ~ trt"
        fit = calme.joint_cox(formula, pbc, longitudinal="logbili ~ years | id")
        print(fit.summary())
    page.text(f"""
        Doubling the true bilirubin multiplies the hazard by
        {2 ** fit.params["logbili"]:.1f}. The treatment shows no effect, on the hazard or on
        the marker's trajectory.

        ### Does it hang on the model?

        The note says that a straight line misses slow changes. So we try a trajectory
        that can bend, and the conditional score, which does not take the lines to be normal.
    """)
    with page.code():
        fits = {
            "last reading": fit.unadjusted,
            "line": fit,
            "curve": fit.update(longitudinal="logbili ~ ns(years, 2) | id"),
            "line, conditional": fit.update(method="conditional"),
            "curve, conditional": fit.update(
                longitudinal="logbili ~ ns(years, 2) | id", method="conditional"
            ),
        }
        print(calme.compare(fits))
    page.text("""
        With straight lines the two methods disagree, and the lines are at fault. The
        conditional score extends each patient's early readings to the time of each
        event, so a wrong shape costs it most. With curves the two agree, and the
        likelihood's AIC falls by 200, so the curve is the fit to report. The conditional
        score then loses many events, and serves only as a check.

        The last reading does about as well here, because bilirubin is measured precisely
        beside its spread between patients. With a noisier marker it falls far short.

        ### One patient's outlook

        Patient 2 is alive at year 5. Her readings until then give:
    """)
    with page.code():
        patient = pbc.query("id == 2")
        outlook = fit.predict(patient, times=[8, 10], alive_at=5, interval="confidence")
        print(outlook.round(2))
    page.figure(
        fit.plot(subject=2, alive_at=5),
        "survival",
        "`fit.plot(subject=2, alive_at=5)`: her true bilirubin, and her survival.",
    )


def real_data(page):
    page.text("""
        ## A binary endpoint

        The paper's SWAN data are not public, so its Table 2 cannot be reproduced.
        `pbcseq` stands in. Among the patients who were followed for over two years, do
        the level and the slope of log bilirubin in those years predict a later death?
        This endpoint ignores censoring, so it only shows the method.
    """)
    with page.code():
        pbc = calme.datasets.load("pbcseq").query("futime > 730 and day <= 730")
        model = {"longitudinal": "logbili ~ years | id", "family": "binomial"}
        fit = calme.joint_glm("dead ~ age", pbc, **model)
        print(fit.summary())
    page.figure(fit.plot(), "trajectories", "`fit.plot()`: log bilirubin by endpoint.")
    page.text("""
        About three visits fix a patient's level well and the slope badly, as the
        reliabilities show. So the correction leaves the level's coefficient almost as
        it was. The slope's is in doubt: the default mixture and the conditional score
        disagree by more than an SE of either, and the fit warns of that.

        ### The layout of Table 2
    """)
    with page.code():
        methods = ["naive", "calibration", "refined", "sufficiency", "conditional"]
        fits = {}
        for method in methods:
            fits[method] = calme.joint_glm("dead ~ age", pbc, method=method, **model)
        print(calme.compare(fits))
    page.text("""
        The two calibrations take the true lines to be normal, and the two scores do
        not. All four raise the slope's coefficient, but only the scores' intervals
        exclude zero. With so noisy a slope, check them by the bootstrap:
    """)
    n_boot = page.runs(400)
    with page.code():
        options = {"method": "conditional", "se": "bootstrap", "n_boot": n_boot}
        boot = calme.joint_glm("dead ~ age", pbc, **model, **options)
        print(boot.conf_int(method="percentile").round(2))
        print(len(boot.replicates), "of", n_boot, "replicates succeeded")
    page.text("""
        The slope's percentile interval is wider, and includes zero. The evidence for
        the level is firm; that for the slope is weaker than the naive fit suggests.

        ### When there is no estimate

        After day 7, progesterone all but separates conceptive cycles from the others.
        The score equations then have no usable root, and calme says so. The default
        mixture still has an estimate.
    """)
    cycles = page.paper_data("progesterone")
    if cycles is not None:
        with page.code():
            late = cycles.query("day >= 7")
            try:
                calme.joint_glm(
                    "conceptive ~ 1",
                    late,
                    longitudinal="logpdg ~ day | id",
                    family="binomial",
                    method="conditional",
                )
            except calme.ConvergenceError as error:
                print(textwrap.fill(str(error), 88))


def published_simulation(page):
    page.text(f"""
        ## Table 1

        `calme.simulate.joint(500, case=...)` draws the paper's design: up to five
        visits, an error variance of 0.5, and a logistic endpoint with β0 = -2.5,
        β11 = 3 for the level and β12 = 2 for the slope. The paper has 1000 data sets
        for each case, and this page has {page.runs(600)}.

        N is the naive method, RC and RR are regression calibration and its refinement,
        and SS and CS are the sufficiency and conditional scores. RB is the bias in
        percent, SD the spread of the estimates, SE the mean standard error (both as
        paper / calme), and CP the coverage of 95% intervals. ± gives a Monte Carlo
        standard error; that of an SD is about 3% of it, and more where the estimates
        have long tails. † marks a bias over three combined standard errors from the
        paper's. Failed fits are left out.
    """)
    results = {}
    for letter, case in list(CASES.items())[: 2 if page.quick else None]:
        methods = ["RC", "RR", "SS", "CS", "N"]
        results[case] = page.simulate(study, 600, methods=methods, case=case)
        page.text(f"### Case ({letter}): {case}")
        page.table(table_1(results[case], TABLE_1[case]))
    page.text("""
        ### What does not reproduce

        The paper's conclusions hold: the two scores are nearly unbiased in every case,
        the naive method and regression calibration are not, and the refinement goes
        wrong when the true lines are bimodal or heavy-tailed. These things differ:

        - **Failed fits.** The paper reports none. Here the conditional score has no
          usable root in a few percent of data sets, and the sufficiency score in fewer.
        - **The naive bias** of β11 is one to two points larger than published, beyond
          Monte Carlo error, and the naive coverage is lower. The design as printed
          also gives the level a reliability of about 0.75, where the paper states
          0.72, so the published runs may have differed from it. The cause is unknown.
        - **The bimodal case** is a guess, as the paper does not give its mixture. The
          simulator's was chosen for its closeness to this table, so agreement in that
          case is weak evidence.
        - **Some SDs** of RR and SS differ by up to a quarter. Those estimates have long
          tails, so a few data sets decide their SDs.
    """)
    return results["normal"]


def failures(page, at_500):
    page.text("""
        ## Fewer subjects, fewer visits

        The normal case again, for β11 = 3.
    """)
    rows = []
    settings = [
        (500, 0.05, 2, None),
        (200, 0.05, 2, 400),
        (100, 0.05, 2, 400),
        (500, 0.3, 2, 200),
        (500, 0.3, 3, 200),
    ]
    for n, missing, min_visits, runs in settings[: 2 if page.quick else None]:
        design = {"n": n, "missing": missing, "min_visits": min_visits}
        results = at_500
        if runs is not None:
            results = page.simulate(study, runs, methods=["RR", "SS", "CS"], **design)
        labels = {name: str(value) for name, value in design.items()}
        rows += [labels | performance(results, short) for short in ("RR", "SS", "CS")]
    page.table(rows)
    page.text("""
        Bias, SD and coverage describe the fits that succeeded. Failures grow as the
        data thin out, and the conditional score's coverage falls. The sufficiency score
        fails less often. Refined calibration seldom fails, but has a wide spread at
        n = 100 and relies on normal features, which hold here. Dropping the subjects
        with two visits helps little. These failures are why the default is the mixture,
        whose figures are in [the trials](../docs/validation.md).
    """)


def other_families(page):
    page.text("""
        ## Gaussian and Poisson endpoints

        The paper prints no table for these. Here the true lines are bimodal, n is 500,
        and β11 is 1 for the gaussian endpoint and 0.5 for the count.
    """)
    rows = []
    for family in ("gaussian", "poisson"):
        methods = ["RC", "SS", "CS", "N"]
        results = page.simulate(
            study, 200, methods=methods, family=family, case="bimodal"
        )
        rows += [
            {"Family": family} | performance(results, short)
            for short in ("N", "RC", "SS", "CS")
        ]
    page.table(rows)


if __name__ == "__main__":
    page = Page(__file__, "Endpoints that depend on a trajectory")
    survival(page)
    real_data(page)
    failures(page, published_simulation(page))
    other_families(page)
    page.write()
