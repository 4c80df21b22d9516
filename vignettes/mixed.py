"""Nguyen, Şentürk and Carroll (2008): the covariate-adjusted linear mixed model."""

import warnings

import matplotlib.pyplot as plt
import pandas as pd
from _page import Page, mean_with_error

import calme

FORMULA = "y ~ x + w + (x | id) | u"
TRUTH = {"Intercept": 1.5, "x": 2.0, "w": 0.75}
VARIANCES = {"σ²": 0.25, "D11": 0.5625, "D22": 1.0, "D12": 0.375}
PUBLISHED_OPTIONS = {"occasion": "visit", "rescale": "coefficients"}
#: Starting bins, by subjects. The paper reports 10, 19, 29 and 45 after merging.
BINS = {100: 10, 200: 20, 400: 30, 800: 45}

# By fit and subjects: the published means, then the published SDs.
TABLE_2 = {
    "Adjusted": {
        100: [(1.4956, 2.0044, 0.7489), (0.1156, 0.1244, 0.1726)],
        200: [(1.4997, 1.9988, 0.7523), (0.0861, 0.0825, 0.1217)],
        400: [(1.4982, 2.0003, 0.7480), (0.0595, 0.0575, 0.0845)],
        800: [(1.4997, 1.9985, 0.7478), (0.0434, 0.0424, 0.0611)],
    },
    "Latent": {
        100: [(1.4948, 1.9983, 0.7504), (0.0972, 0.1081, 0.1519)],
        200: [(1.4989, 1.9996, 0.7508), (0.0716, 0.0739, 0.1105)],
        400: [(1.4991, 2.0006, 0.7501), (0.0503, 0.0490, 0.0770)],
        800: [(1.4996, 1.9984, 0.7491), (0.0363, 0.0363, 0.0550)],
    },
    "Unadjusted": {
        100: [(1.5337, 2.2316, 0.8790), (0.1165, 0.1517, 0.1716)],
        200: [(1.5395, 2.2298, 0.8830), (0.0870, 0.1010, 0.1209)],
        400: [(1.5401, 2.2334, 0.8802), (0.0602, 0.0712, 0.0854)],
        800: [(1.5395, 2.2304, 0.8802), (0.0438, 0.0518, 0.0617)],
    },
}
TABLE_3 = {
    "Adjusted": {
        100: [(0.236, 0.589, 1.008, 0.359), (0.033, 0.190, 0.226, 0.112)],
        200: [(0.237, 0.584, 0.986, 0.356), (0.023, 0.125, 0.157, 0.078)],
        400: [(0.240, 0.566, 0.981, 0.360), (0.014, 0.086, 0.108, 0.057)],
        800: [(0.242, 0.561, 0.985, 0.367), (0.010, 0.064, 0.073, 0.039)],
    },
    "Latent": {
        100: [(0.250, 0.569, 1.010, 0.382), (0.021, 0.144, 0.145, 0.103)],
        200: [(0.250, 0.562, 1.006, 0.376), (0.015, 0.097, 0.103, 0.071)],
        400: [(0.250, 0.563, 1.002, 0.375), (0.010, 0.069, 0.073, 0.052)],
        800: [(0.250, 0.563, 0.998, 0.376), (0.007, 0.050, 0.049, 0.035)],
    },
    "Unadjusted": {
        100: [(0.289, 0.920), (0.035, 0.226)],
        200: [(0.289, 0.910), (0.025, 0.159)],
        400: [(0.289, 0.907), (0.018, 0.114)],
        800: [(0.289, 0.912), (0.012, 0.085)],
    },
}
TABLE_4 = {
    10: (1.4967, 1.9988, 0.7497),
    13: (1.4938, 1.9879, 0.7514),
    16: (1.4992, 1.9975, 0.7565),
    19: (1.5007, 1.9880, 0.7481),
    21: (1.5052, 2.0048, 0.7681),
}
DESIGNS = {
    "The paper's": {},
    "Slope 0": {"coefficients": (1.5, 0, 0.75)},
    "Intercept 0": {"coefficients": (0, 2, 0.75)},
    "Skewed confounder": {"confounder": "skewed"},
}


def adjusted(data, se="sandwich", **options):
    return calme.lme(FORMULA, data, undistorted="w", method="bins", se=se, **options)


def estimates(fit):
    cov = fit.cov_re.to_numpy()
    variances = [fit.scale, cov[0, 0], cov[1, 1], cov[0, 1]]
    return {**fit.params, **dict(zip(VARIANCES, variances, strict=True))}


def error_reduction(fit, data):
    """The share of the latent response's prediction error that subject effects remove."""
    latent = data.assign(x=data["x_latent"])
    population, subject = (
        ((fit.predict(latent, level=level, adjusted=True) - data["y_latent"]) ** 2)
        .groupby(data["id"])
        .mean()
        .mean()
        for level in ("population", "subject")
    )
    return 1 - subject / population


def paper_study(seed, n):
    data = calme.simulate.mixed(n, seed=seed)
    fit = adjusted(data, bins=BINS[n], **PUBLISHED_OPTIONS)
    latent = data.assign(x=data["x_latent"], y=data["y_latent"])
    fits = {
        "Adjusted": fit,
        "Latent": calme.lme("y ~ x + w + (x | id)", latent),
        "Unadjusted": fit.unadjusted,
    }
    row = {
        f"{name} {k}": v for name, f in fits.items() for k, v in estimates(f).items()
    }
    row["PRE"] = error_reduction(fit, data)
    row["Default PRE"] = error_reduction(adjusted(data), data)
    return row


def bins_study(seed):
    data = calme.simulate.mixed(200, seed=seed)
    table = adjusted(data, occasion="visit").sensitivity(TABLE_4)
    return {f"{bins} {term}": value for (bins, term), value in table.stack().items()}


def coverage_study(seed, n, se, n_boot):
    fit = adjusted(calme.simulate.mixed(n, seed=seed), se, n_boot=n_boot, seed=seed)
    interval, truth = fit.conf_int(), pd.Series(TRUTH)
    covered = (interval["lower"] < truth) & (truth < interval["upper"])
    return {
        **covered,
        **fit.bse.add_prefix("SE "),
        **fit.params.add_prefix("estimate "),
    }


def rescaling_study(seed, design):
    data = calme.simulate.mixed(800, seed=seed, **DESIGNS[design])
    return {
        f"{rescale} {name}": value
        for rescale in ("coefficients", "distortions")
        for name, value in estimates(adjusted(data, rescale=rescale)).items()
    }


def testing_study(seed, distortion):
    fit = adjusted(calme.simulate.mixed(200, seed=seed, distortion=distortion))
    test = fit.distortion_test(n_boot=199, seed=seed)
    return {
        **fit.params,
        "rejects": test["p_value"]["x"] <= 0.05,
        "right": test.verdict == distortion,
    }


def real_data(page):
    page.text("""
        ## The question

        How does the share of calcium that a woman absorbs fall as her intake rises? Body
        size changes both measurements, in a way that nobody knows. The paper's answer is
        to fit the mixed model within bins of BMI, and to average.
    """)
    calcium = page.paper_data("calcium")
    if calcium is None:
        return
    with page.code():
        formula = "absorption ~ intake + age | bmi0"
        model = {"random": "~ intake | id", "undistorted": "age"}
        fit = calme.fit(formula, calcium, **model, method="bins")
        print(fit.summary())
        print(fit.distortion_test())
    page.figure(fit.plot(), "calcium", "Figure 1. Each bin's coefficients over BMI.")

    page.text("## Table 1: the calcium study")
    spline = fit.update(method="spline")
    with warnings.catch_warnings(action="ignore", category=calme.CalmeWarning):
        paper = calme.lme(
            formula,
            calcium,
            **model,
            method="bins",
            bins=30,
            rescale="coefficients",
            se="wild",
            n_boot=page.runs(400),
        )
    published = {
        "Published": (
            "0.5698 (0.0059)",
            "-0.1705 (0.0041)",
            "-0.0035 (0.0001)",
            "0.0042",
            "0.0067",
            "0.0084",
            "-0.0062",
        ),
        "Published, unadjusted": (
            "0.5575 (0.0262)",
            "-0.1489 (0.0114)",
            "-0.0035 (0.0005)",
            "0.0046",
            "0.0042",
            "0.0012",
            "-0.0020",
        ),
    }
    names = [*fit.params.index, *VARIANCES]

    def cells(own):
        values = estimates(own)
        fixed = [f"{values[k]:.4f} ({own.bse[k]:.4f})" for k in own.params.index]
        return [*fixed, *(f"{values[k]:.4f}" for k in VARIANCES)]

    rows = {
        "Published": published["Published"],
        f"calme, the paper's options ({len(paper.bins)} bins)": cells(paper),
        "calme, default bins": cells(fit),
        "calme, spline": cells(spline),
        "Published, unadjusted": published["Published, unadjusted"],
        "calme, unadjusted": cells(fit.unadjusted),
    }
    page.table(
        [
            {"Estimate (SE)": k, **dict(zip(names, v, strict=True))}
            for k, v in rows.items()
        ]
    )
    slopes = fit.sensitivity()["intake"]
    page.text(f"""
        The unadjusted fit reproduces. The adjusted one cannot be repeated exactly, because
        the paper merges its 15 bins at random; over {slopes.index.min()} to
        {slopes.index.max()} starting bins our slope runs from {slopes.min():.3f} to
        {slopes.max():.3f}. The variance components hang on a few small bins, the more so
        under the paper's rescaling, which weighs all bins alike. With at most four visits
        each, bins overstate the variances of the subject effects, and the fit warns of it.
        The spline fits one model to all the women, and its variances are the ones to report.

        Two published results do not reproduce. Its standard errors are below even the
        unadjusted fit's, and below those of our wild bootstrap, which is itself too small
        (see the coverage below). And it reports that the intercept and the slope change
        with BMI (p = 0.024 and 0.015), where our test finds no such evidence.
    """)


def beside_published(page, results, published, names):
    rows = []
    for fit, by_size in published.items():
        for n, (means, sds) in by_size.items():
            theirs = {
                k: f"{m:.3f} ({s:.3f})"
                for k, m, s in zip(names, means, sds, strict=False)
            }
            ours = {k: results[n][f"{fit} {k}"] for k in names}
            ours = {k: f"{mean_with_error(v)} ({v.std():.3f})" for k, v in ours.items()}
            rows.append({"Fit": fit, "n": str(n), "Source": "published", **theirs})
            rows.append({"Source": f"calme, {len(results[n])} sets", **ours})
    page.table(rows)


def simulation(page):
    results = {n: page.simulate(paper_study, 500, n=n) for n in BINS}
    page.text("""
        ## Tables 2 and 3: the simulation

        The data are `calme.simulate.mixed(n)`, and the fits use the paper's options,
        `method="bins"`, `occasion="visit"` and `rescale="coefficients"`. *Latent* is the
        ordinary model on the undistorted data. Cells are mean ± Monte Carlo error (SD); the
        paper used 1000 data sets. The true fixed effects are 1.5, 2 and 0.75.
    """)
    beside_published(page, results, TABLE_2, TRUTH)
    page.text("""
        The true variance components are 0.25, 0.563, 1 and 0.375. Our copy of Table 3
        lacks its last two columns.
    """)
    beside_published(page, results, TABLE_3, VARIANCES)

    figure, axes = plt.subplots(
        2, 3, figsize=(10, 5.5), sharex=True, layout="constrained"
    )
    for (term, truth), (top, bottom) in zip(TRUTH.items(), axes.T, strict=True):
        for fit, style in {
            "Adjusted": "o-",
            "Latent": "s--",
            "Unadjusted": "^:",
        }.items():
            errors = [results[n][f"{fit} {term}"] - truth for n in BINS]
            top.plot(list(BINS), [e.var() for e in errors], style, label=fit)
            bottom.plot(list(BINS), [(e**2).mean() for e in errors], style)
        top.set(title=term, ylabel="Variance")
        bottom.set(xlabel="Subjects", ylabel="Mean squared error", xticks=list(BINS))
    axes[0, 0].legend(frameon=False)
    page.figure(
        figure,
        "errors",
        "Figure 2. Variance and mean squared error of the fixed effects.",
    )

    figure, axes = plt.subplots(
        1, 2, figsize=(8, 3.5), sharey=True, layout="constrained"
    )
    titles = {"PRE": "The paper's options", "Default PRE": "calme's defaults"}
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        ax.boxplot([results[n][column] for n in BINS])
        ax.set(xticklabels=list(BINS), xlabel="Subjects", title=title, ylim=(0, 1))
    axes[0].set_ylabel("Reduction in error")
    page.figure(
        figure,
        "prediction",
        "Figure 3. The prediction error that subject effects remove.",
    )
    pre, default = results[200]["PRE"], results[200]["Default PRE"]
    page.text(f"""
        At n = 200 the mean reduction is {mean_with_error(pre)}, with an SD of
        {pre.std():.2f} and a range of {pre.min():.2f} to {pre.max():.2f}. The paper has
        0.87, 0.04, and 0.56 to 0.96. Our lowest values, which may lie below the figure,
        come from a small bin with a coefficient near zero: the paper's equation 14 divides
        by it, and calme warns. With the defaults the mean is {mean_with_error(default)},
        and the lowest value {default.min():.2f}.
    """)


def number_of_bins(page):
    results = page.simulate(bins_study, 300)
    page.text(f"""
        ## Table 4: the number of bins

        Means at n = 200, ours from {len(results)} data sets. The paper counts bins after
        merging, and we count them before.
    """)
    rows = []
    for bins, published in TABLE_4.items():
        row = {"Bins": str(bins)}
        for (term, truth), theirs in zip(TRUTH.items(), published, strict=True):
            ours = results[f"{bins} {term}"]
            row[f"{term}: published"] = f"{theirs:.3f}"
            row[f"{term}: calme (MSE)"] = (
                f"{mean_with_error(ours)} ({((ours - truth) ** 2).mean():.4f})"
            )
        rows.append(row)
    page.table(rows)


def coverage(page):
    page.text("""
        ## Which standard errors to report

        The paper's wild bootstrap draws new residuals but keeps the subject effects and
        the confounder, so it misses most of the error. calme resamples subjects. Cells
        are the coverage of 95% intervals (mean SE / true SD), with default bins.
    """)
    rows = []
    for n, se, runs in [
        (100, "bootstrap", 500),
        (200, "bootstrap", 500),
        (100, "sandwich", 500),
        (100, "wild", 150),
    ]:
        results = page.simulate(coverage_study, runs, n=n, se=se, n_boot=page.runs(400))
        cells = {
            k: f"{mean_with_error(results[k])} "
            f"({results[f'SE {k}'].mean():.3f} / {results[f'estimate {k}'].std():.3f})"
            for k in TRUTH
        }
        rows.append({"n": str(n), "se": se, "Data sets": str(len(results)), **cells})
    page.table(rows)


def rescaling(page):
    page.text("""
        ## Which rescaling to use

        The paper's rescaling divides by the fixed effects and ignores the bins' sizes, so
        it fails when a coefficient is near zero or the confounder is skewed. The default
        uses the estimated distortion curves. Means at n = 800; the truth is 0.25, 0.563,
        1 and 0.375.
    """)
    rows = []
    for design in DESIGNS:
        results = page.simulate(rescaling_study, 200, design=design)
        for rescale in ("coefficients", "distortions"):
            cells = {k: mean_with_error(results[f"{rescale} {k}"]) for k in VARIANCES}
            rows.append(
                {
                    "Design": design,
                    "rescale": rescale,
                    "Data sets": str(len(results)),
                    **cells,
                }
            )
    page.table(rows)


def other_forms(page):
    page.text("""
        ## Other forms of distortion

        At n = 200: the mean estimates, how often `distortion_test()` rejects a constant
        slope of `x` at the 5% level, and how often its verdict names the true form.
    """)
    rows = []
    for form in ("multiplicative", "additive", "none"):
        results = page.simulate(testing_study, 400, distortion=form)
        headings = {
            **{k: k for k in TRUTH},
            "rejects": "Rejects",
            "right": "Right verdict",
        }
        cells = {
            heading: mean_with_error(results[k]) for k, heading in headings.items()
        }
        rows.append({"Distortion": form, "Data sets": str(len(results)), **cells})
    page.table(rows)


if __name__ == "__main__":
    page = Page(__file__, "The covariate-adjusted linear mixed model")
    page.text("""
        After Nguyen, Şentürk and Carroll (2008), Covariate-adjusted linear mixed effects
        model with an application to longitudinal data, *J Nonparametr Stat* 20:459–481.
    """)
    for section in (
        real_data,
        simulation,
        number_of_bins,
        coverage,
        rescaling,
        other_forms,
    ):
        section(page)
    page.write()
