"""Şentürk and Nguyen: partial covariate-adjusted regression."""

import pandas as pd
from _page import Page, mean_with_error

import calme

FORMULA = "y ~ x1 + x2 + z | u"
METHODS = ("bins", "local", "direct", "spline")
TRUTH = pd.Series({"Intercept": 4.0, "x1": -1.0, "x2": 0.3, "z": 3.0})

TABLE_1 = {
    "Least squares": [
        "70.6 (54.9, 86.2)",
        "0.25 (0.02, 0.48)",
        "0.64 (0.38, 0.89)",
        "0.42 (0.16, 0.68)",
    ],
    "Division": [
        "2.2 (1.7, 2.8)",
        "0.72 (0.54, 0.90)",
        "0.01 (0.00, 0.02)",
        "-0.02 (-0.03, -0.01)",
    ],
    "Partial CAR": [
        "75.7 (51.2, 100.1)",
        "0.42 (0.13, 0.71)",
        "0.47 (0.17, 0.78)",
        "0.22 (-0.22, 0.66)",
    ],
    "CAR": [
        "75.7 (53.4, 97.9)",
        "0.42 (0.14, 0.70)",
        "0.48 (0.18, 0.78)",
        "0.08 (-0.36, 0.51)",
    ],
}
#: By rows: the published coverage, then the mean length.
TABLE_2 = {
    100: [(0.875, 0.904, 0.908, 0.922), (1.15, 0.99, 0.52, 0.68)],
    150: [(0.886, 0.923, 0.913, 0.924), (0.92, 0.75, 0.41, 0.54)],
    350: [(0.900, 0.939, 0.912, 0.930), (0.46, 0.36, 0.19, 0.26)],
    800: [(0.937, 0.940, 0.921, 0.932), (0.26, 0.19, 0.10, 0.15)],
    1400: [(0.943, 0.943, 0.947, 0.948), (0.19, 0.14, 0.08, 0.11)],
}


def interval_study(seed, n):
    data = calme.simulate.partial(n, seed=seed)
    bins = min(round(2 * n**0.5), 60)
    published = {"method": "bins", "se": "asymptotic", "bins": bins, "min_bin": 5}
    row = {"CAR z": calme.lm(FORMULA, data, **published).params["z"]}
    for name, options in {"asymptotic": published, "default": {}}.items():
        lower, upper = (
            calme.lm(FORMULA, data, undistorted="z", **options).conf_int().to_numpy().T
        )
        row.update(((lower < TRUTH) & (upper > TRUTH)).add_prefix(f"{name} covers "))
        row.update(pd.Series(upper - lower, TRUTH.index).add_prefix(f"{name} length "))
    return row


def form_study(seed, distortion):
    data = calme.simulate.partial(350, seed=seed, distortion=distortion)
    fit = calme.lm(FORMULA, data, undistorted="z", method="bins")
    test = fit.distortion_test(n_boot=199, seed=seed)
    return {
        **fit.params,
        "Rejects": test["p_value"]["x1"] <= 0.05,
        "Right verdict": test.verdict == distortion,
    }


def method_study(seed, n):
    data = calme.simulate.partial(n, seed=seed)
    return {
        f"{method} {term}": value
        for method in METHODS
        for term, value in calme.lm(
            FORMULA, data, undistorted="z", method=method, n_boot=40
        ).params.items()
    }


def real_data(page):
    page.text("""
        ## The question

        Does blood glucose rise with blood pressure, once body size is taken out of both?
        Clinicians often divide each by BMI, which assumes the form of the distortion.
        Here it is estimated, and age is left as it is.
    """)
    with page.code():
        diabetes = calme.datasets.load("diabetes")
        formula = "glu ~ bp + age + C(sex) | bmi"
        fit = calme.lm(formula, diabetes, undistorted="age", method="bins")
        print(fit.summary())
        print(fit.distortion_test())
    page.figure(fit.plot(), "diabetes", "Each bin's coefficients over BMI.")
    page.figure(
        fit.plot("sensitivity"),
        "sensitivity",
        "How much the estimates hang on the number of bins.",
    )
    page.text("""
        The paper's Table 1 compares four fits. Division gives by far the steepest slope,
        because two ratios with one denominator are correlated whatever their numerators do.
    """)
    with page.code():
        fits = {
            "Least squares": fit.unadjusted,
            "Division": calme.lm(
                formula, diabetes, undistorted="age", method="division"
            ),
            "Partial CAR": fit,
            "CAR": calme.lm(formula, diabetes, method="bins"),
        }
        print(calme.compare(fits))


def pima_table(page):
    page.text("""
        ## Table 1: the Pima study

        calme does not ship these data, which their source is reported to have withdrawn.
        In R's MASS they are `rbind(Pima.tr, Pima.te)`. The paper states no rule for its
        outliers; `bmi < 50` and `skin <= 60` leave its 524 rows.
    """)
    pima = page.paper_data("pima")
    if pima is None:
        return
    pima = pima.query("bmi < 50 and skin <= 60")
    formula, plain = "glu ~ bp + age + skin | bmi", ["age", "skin"]
    bins = {"method": "bins", "bins": 40, "min_bin": 5, "se": "asymptotic"}
    partial = calme.lm(formula, pima, undistorted=plain, **bins)
    fits = {
        "Least squares": partial.unadjusted,
        "Division": calme.lm(
            formula, pima, undistorted=plain, method="division", se="asymptotic"
        ),
        "Partial CAR": partial,
        "CAR": calme.lm(formula, pima, **bins),
    }
    rows = []
    for name, fit in fits.items():
        ours = {
            r.term: f"{r.estimate:.2f} ({r.conf_low:.2f}, {r.conf_high:.2f})"
            for r in fit.tidy().itertuples()
        }
        rows.append(
            {
                "Fit": name,
                "Source": "published",
                **dict(zip(ours, TABLE_1[name], strict=True)),
            }
        )
        rows.append({"Source": "calme", **ours})
    page.table(rows)
    slopes = partial.sensitivity(range(15, 46))["bp"]
    moved = pima.assign(bmi=pima["bmi"].replace(43.4, 43.39))
    other_side = calme.lm(formula, moved, undistorted=plain, **bins).params
    page.text(f"""
        We start from 40 bins, and {len(partial.bins)} are left (the paper has 34). The
        paper merges at random, so the bin estimates cannot be repeated exactly, and its
        CAR intervals come from an earlier formula that calme does not have. Over 15 to 45
        starting bins the slope of blood pressure runs from {slopes.min():.2f} to
        {slopes.max():.2f}: its significance depends on the bins. Even one woman
        matters, whose BMI of 43.4 lies exactly on an edge. calme puts her in the upper
        bin; in the lower one, the estimates are
        {", ".join(f"{v:.2f}" for v in other_side)}.
    """)


def coverage(page):
    results = {n: page.simulate(interval_study, 1000, n=n) for n in TABLE_2}
    page.text("""
        ## Table 2: coverage and length of 95% intervals

        The data are `calme.simulate.partial(n)`. *asymptotic* is the paper's Theorem 2.
        The paper does not give its bins; we start from 2√n, at most 60, with `min_bin=5`.
        *default* is the leverage-corrected sandwich with calme's own bins. Cells are
        coverage ± Monte Carlo error (mean length); the paper used 1000 data sets.
    """)
    rows = []
    for n, (covers, lengths) in TABLE_2.items():
        theirs = {
            k: f"{c:.3f} ({w:.2f})"
            for k, c, w in zip(TRUTH.index, covers, lengths, strict=True)
        }
        rows.append({"n": str(n), "Intervals": "published", **theirs})
        for name in ("asymptotic", "default"):
            covered = {k: results[n][f"{name} covers {k}"] for k in TRUTH.index}
            ours = {
                k: f"{mean_with_error(v)} ({results[n][f'{name} length {k}'].mean():.2f})"
                for k, v in covered.items()
            }
            rows.append({"Intervals": f"{name}, {len(results[n])} sets", **ours})
    page.table(rows)
    page.text(f"""
        Leaving `z` out of `undistorted=` gives the original CAR estimator, which is biased
        because `z` depends on the confounder. For a true 3 its mean is
        {mean_with_error(results[100]["CAR z"])} at n = 100 and
        {mean_with_error(results[1400]["CAR z"])} at n = 1400 (published: 4.29 and 4.15).
    """)


def other_forms(page):
    page.text("""
        ## Other forms of distortion

        At n = 350: the mean estimates (the truth is 4, -1, 0.3 and 3), how often
        `distortion_test()` rejects a constant slope of `x1` at the 5% level, and how often
        its verdict names the true form.
    """)
    rows = []
    for form in ("multiplicative", "additive", "none"):
        results = page.simulate(form_study, 500, distortion=form)
        cells = {name: mean_with_error(column) for name, column in results.items()}
        rows.append({"Distortion": form, "Data sets": str(len(results)), **cells})
    page.table(rows)


def methods(page):
    page.text("""
        ## The four methods

        Cells are mean ± Monte Carlo error (SD), under the paper's multiplicative
        distortion. The paper's method is `bins`. Dividing the curves out varies less, but
        in small samples `direct` pulls slopes toward 0.
    """)
    rows = []
    for n in (100, 1400):
        results = page.simulate(method_study, 200, n=n)
        for method in METHODS:
            columns = {k: results[f"{method} {k}"] for k in TRUTH.index}
            cells = {
                k: f"{mean_with_error(v)} ({v.std():.3f})" for k, v in columns.items()
            }
            rows.append(
                {"n": str(n), "method": method, "Data sets": str(len(results)), **cells}
            )
    page.table(rows)


if __name__ == "__main__":
    page = Page(__file__, "Partial covariate-adjusted regression")
    page.text("After Şentürk and Nguyen, *Partial covariate adjusted regression*.")
    for section in (real_data, pima_table, coverage, other_forms, methods):
        section(page)
    page.write()
