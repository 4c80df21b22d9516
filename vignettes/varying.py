"""Şentürk (2006): covariate-adjusted varying coefficient models."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _page import Page, mean_with_error

import calme

MODELS = {"I": "multiplicative", "II": "additive", "III": "none"}
MEASURES = ("MADE", "WASE", "UASE")
ADJUSTED, UNADJUSTED = "y ~ x1 + x2 | u", "y ~ x1 + x2"
PUBLISHED = {"smoother": "local", "safeguards": False, "min_subjects": 0}
#: Each fit of the simulations, as a formula and options.
FITS = {
    "Published": (
        ADJUSTED,
        {"bandwidth": 0.5, "time_bandwidth": [0.12, 0.2, 0.14], **PUBLISHED},
    ),
    "Fan-Zhang": (UNADJUSTED, {"time_bandwidth": [0.14, 0.2, 0.14], **PUBLISHED}),
    "Local lines": (ADJUSTED, {"smoother": "local"}),
    "Default": (ADJUSTED, {}),
    "Direct": (ADJUSTED, {"method": "direct"}),
}
REPLICATES = 200
#: The number of data sets for each model whose errors are measured.
ERROR_RUNS = {"I": 300, "II": 100, "III": 100}
#: The number of data sets for each model and fit whose coverage is measured.
COVERAGE_RUNS = {
    ("I", "Default"): 200,
    ("I", "Published"): 50,
    ("I", "Local lines"): 50,
    ("I", "Direct"): 100,
    ("II", "Default"): 100,
    ("III", "Default"): 100,
}


def fits_for(model):
    """The direct method assumes multiplicative distortion, which Model II lacks."""
    return [name for name in FITS if (model, name) != ("II", "Direct")]


def fit_simulated(data, name, **more):
    formula, options = FITS[name]
    return calme.vcm(formula, data, time="time", group="id", **options, **more)


def true_curves(data):
    """A row for each of the 20 times, and a column for each term."""
    return pd.DataFrame(data.attrs["truth"]["params"], data.attrs["truth"]["time"])


def curves_at(fit, times, alpha=0.05):
    """`fit.curves`, with a row for each time, and columns by quantity and term."""
    return fit.curves(times, alpha).pivot(index="at", columns="term")


def error_study(seed, model):
    data = calme.simulate.varying(model=model, seed=seed)
    truth, row = true_curves(data), {}
    for name in fits_for(model):
        fit = fit_simulated(data, name, se="none")
        error = (curves_at(fit, truth.index)["estimate"] - truth).to_numpy()
        relative = error / np.ptp(truth.to_numpy(), axis=0)
        row[f"{name} MADE"] = np.abs(relative).mean()
        row[f"{name} WASE"] = (relative**2).mean()
        row[f"{name} UASE"] = (error**2).mean()
    return row


def coverage_study(seed, model, name, n_boot):
    data = calme.simulate.varying(model=model, seed=seed)
    truth, fit = true_curves(data), fit_simulated(data, name, n_boot=n_boot, seed=seed)
    row = {}
    for level in (80, 90):
        curves = curves_at(fit, truth.index, 1 - level / 100)
        covered = (curves["conf_low"] <= truth) & (truth <= curves["conf_high"])
        for (term, time), value in covered.unstack().items():
            row[f"{level} {term} {time}"] = value
    in_band = (curves["band_low"] <= truth) & (truth <= curves["band_high"])
    row |= {f"band {term}": value for term, value in in_band.all().items()}
    return row | {"width": np.median(curves["conf_high"] - curves["conf_low"])}


def median_with_error(values):
    """``0.446 ± 0.008``: the error is from the order statistics around the median."""
    spread = 0.5 / np.sqrt(len(values))
    low, median, high = np.quantile(values, [0.5 - spread, 0.5, 0.5 + spread])
    digits = max(2 - int(np.floor(np.log10(median))), 0)
    return f"{median:.{digits}f} ± {(high - low) / 2:.{digits}f}"


def quartiles(values):
    return "[{:.3g}, {:.3g}]".format(*values.quantile([0.25, 0.75]))


def pigs_section(page):
    page.text("""
        ## Pigs: weight and feed

        Pigs that start heavier eat more and weigh more. How does weight go with the
        feed eaten so far, week by week, once starting weight is set aside?
    """)
    with page.code():
        pigs = calme.datasets.load("dietox")
        formula = "weight ~ feed | start"
        fit = calme.vcm(formula, pigs, time="week", group="id")
        print(fit.summary())
        print(fit.anova("constant"))
    page.figure(fit.plot(), "pigs", "The coefficients of weight on feed, by week.")
    page.text("""
        Adjusted, a kilogram of feed goes with about 0.5 kg of weight in week 2, and
        with 0.2 kg in week 12. The unadjusted slope is half as steep again in the first
        weeks, where it lies outside the band.
    """)


def calcium_section(page, n_boot):
    page.text("""
        ## Calcium: absorption and intake

        The paper asks how calcium absorption depends on intake as women age, adjusted
        for body surface area (section 4 and Figure 1).
    """)
    calcium = page.paper_data("calcium")
    if calcium is None:
        return
    page.text("With the defaults, all 188 women and their ages as recorded:")
    with page.code():
        formula = "absorption ~ intake | bsa0"
        fit = calme.vcm(formula, calcium, time="age", group="id")
        print(fit.summary())
    page.figure(fit.plot(alpha=0.1), "calcium", "Calcium, with the defaults.")
    page.text("""
        The paper drops three women whose surface area is outlying, groups the ages by
        hand, and has no safeguards. It does not name the three, so these are a guess.
    """)
    with page.code():
        kept = calcium[~calcium["id"].isin([22, 138, 186])]
        age = kept["age"].round()
        ends = [age <= 37, age <= 40, age >= 60, age >= 57]
        kept = kept.assign(age=np.select(ends, [36, 39, 61, 58], age))
        paper = calme.vcm(
            formula, kept, time="age", group="id", smoother="local", safeguards=False,
            bandwidth=0.2, time_bandwidth=7, min_subjects=0, n_boot=n_boot,
        )  # fmt: skip
    page.figure(paper.plot(alpha=0.1), "calcium_paper", "The paper's Figure 1, redone.")
    page.table(calcium_beside_paper(paper))
    page.text("""
        The paper's level slope does not reproduce: ours is steeper than the unadjusted
        one after 45, as published, but it weakens with age too. Our rows differ from
        the paper's, and it does not name its kernel or say which visit's surface area
        it uses. Windows of half-width 0.2 hold few women, as the warning shows, so such
        details can move the raw estimates.
    """)


def calcium_beside_paper(fit):
    ages, subjects = [42, 47, 54, 58], fit.time_groups["subjects"]
    slope = curves_at(fit, None, 0.1).xs("intake", axis=1, level="term")
    plain = fit.unadjusted.params["intake"]
    inside = plain.between(slope["conf_low"], slope["conf_high"])
    listed = ", ".join(map(str, ages))
    rows = [
        ("Women, rows", "185, 515", f"{fit.ngroups}, {fit.nobs}"),
        ("Ages", "20", f"{len(subjects)}"),
        ("Women at each age", "20 to 39", f"{subjects.min()} to {subjects.max()}"),
        (
            f"Adjusted slope at {listed}",
            "negative, about level",
            ", ".join(f"{value:.2f}" for value in slope["estimate"].loc[ages]),
        ),
        (
            f"Unadjusted slope at {listed}",
            "weakens after 45",
            ", ".join(f"{value:.2f}" for value in plain.loc[ages]),
        ),
        ("Unadjusted inside the 90% interval", "yes", f"at {inside.sum()} ages"),
    ]
    return [dict(zip(("", "Paper", "calme"), row, strict=True)) for row in rows]


def fits_section(page):
    page.text("""
        ## The simulations

        `calme.simulate.varying` is the design of section 5: 185 subjects, each seen at
        up to four of 20 times. The distortion is multiplicative in Model I, additive in
        Model II, and absent in Model III. Five fits are compared.

        | Fit | Options |
        |---|---|
        | Published | `bandwidth=0.5, time_bandwidth=[0.12, 0.2, 0.14]` |
        | Fan-Zhang | no confounder; `time_bandwidth=[0.14, 0.2, 0.14]` |
        | Local lines | `smoother="local"`: safeguards, and bandwidths from the data |
        | Default | none: splines over time |
        | Direct | `method="direct"` |

        The first two have the paper's bandwidths, `smoother="local"`,
        `safeguards=False` and `min_subjects=0`.
    """)
    figure, axes = plt.subplots(3, 3, figsize=(9, 7), sharex=True, layout="constrained")
    styles = {"Published": ":", "Fan-Zhang": "-.", "Default": "--"}
    for model, row in zip(MODELS, axes, strict=True):
        curves = one_data_set(model, styles)
        for term, panel in zip(curves["Truth"], row, strict=True):
            panel.plot(curves["Truth"][term], color="black", label="Truth")
            for name, style in styles.items():
                panel.plot(curves[name][term], style, label=name)
            panel.set_title(f"Model {model}: {term}")
    figure.supxlabel("Time")
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
    page.figure(figure, "fits", "One data set of each model, as in Figures 4 to 6.")


def one_data_set(model, names):
    data = calme.simulate.varying(model=model)
    curves = {"Truth": true_curves(data)}
    with warnings.catch_warnings(action="ignore", category=calme.CalmeWarning):
        for name in names:
            curves[name] = fit_simulated(data, name, se="none").params
    return curves


def errors_section(page):
    results = {m: page.simulate(error_study, ERROR_RUNS[m], model=m) for m in MODELS}
    runs = [page.runs(number) for number in ERROR_RUNS.values()]
    failed = sum(runs) - sum(map(len, results.values()))
    page.text(f"""
        ### Errors

        MADE is the absolute error over the true curve's range, WASE is its square, and
        UASE is the plain squared error; each is averaged over the times and the three
        curves. Cells are medians ± their Monte Carlo error. The three models have
        {runs[0]}, {runs[1]} and {runs[2]} data sets (the paper has 1,000 each), of which
        {failed} could not be fitted.
    """)
    page.table(
        [
            {"Model": f"{model} ({MODELS[model]})", "Fit": name}
            | {m: median_with_error(result[f"{name} {m}"]) for m in MEASURES}
            for model, result in results.items()
            for name in fits_for(model)
        ]
    )
    ratios = {
        model: {m: r[f"Published {m}"] / r[f"Fan-Zhang {m}"] for m in MEASURES}
        for model, r in results.items()
    }
    page.text("""
        The paper's Figure 7 has box plots, and no table, of the published fit's errors
        over Fan and Zhang's. These are our medians and quartiles of those ratios.
    """)
    reported = {"I": "much better", "II": "much better", "III": "outperformed"}
    page.table(
        [
            {"Model": model, "Paper": reported[model]}
            | {m: f"{median_with_error(v)} {quartiles(v)}" for m, v in ratio.items()}
            for model, ratio in ratios.items()
        ]
    )
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for panel, (model, ratio) in zip(axes, ratios.items(), strict=True):
        panel.boxplot(list(ratio.values()), flierprops={"markersize": 3})
        panel.set_xticks([1, 2, 3], MEASURES)
        panel.axhline(1, color="grey", linestyle=":")
        panel.set(title=f"Model {model}", yscale="log")
    axes[0].set_ylabel("Published / Fan-Zhang")
    page.figure(figure, "ratios", "Ratios of errors, as in Figure 7.")
    page.text("""
        The paper's conclusions reproduce: adjusting pays under either distortion, and
        costs a little when there is none. The defaults improve on the published fit in
        all three models. The direct method is the most accurate when the distortion is
        multiplicative or absent; it does not apply to Model II.
    """)


def coverage_section(page):
    n_boot = 20 if page.quick else REPLICATES
    results = {
        (model, name): page.simulate(
            coverage_study, runs, model=model, name=name, n_boot=n_boot
        ).astype(float)
        for (model, name), runs in COVERAGE_RUNS.items()
    }
    page.text(f"""
        ### Coverage

        The default and the direct method use the sandwich. The others have {n_boot}
        replicates for each data set (the paper has 1,000 data sets of Model I, with 1,000
        each). The 80% and 90% columns average over the 20 times and three curves, ± the
        Monte Carlo error. The worst point and the bands, which are given for the three
        curves in turn, have a Monte Carlo error of about 0.02 with 200 data sets, and
        0.04 with 50. The worst of 60 noisy rates is biased low.
    """)
    page.table(
        [
            coverage_row(*case, result, page.runs(COVERAGE_RUNS[case]))
            for case, result in results.items()
        ]
    )
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.5), sharey=True, layout="constrained"
    )
    for panel, name in zip(axes, ["Published", "Default"], strict=True):
        rates = results["I", name].mean()
        for level, style in ((90, "-"), (80, "--")):
            panel.axhline(level / 100, color="grey", linestyle=style, linewidth=0.8)
            for k, term in enumerate(["Intercept", "x1", "x2"]):
                rate = rates.filter(like=f"{level} {term} ")
                label = f"{term}, {level}%"
                times = np.linspace(0, 1, len(rate))
                panel.plot(times, rate, style, color=f"C{k}", label=label)
        panel.set(title=name, xlabel="Time")
    axes[0].set_ylabel("Coverage")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right center", frameon=False)
    page.figure(figure, "coverage", "Pointwise coverage in Model I, as in Figure 3.")
    page.text("""
        The paper finds its intervals "roughly on target". That does not reproduce: here
        they cover too often and are wide, because resamples repeat subjects and leave
        windows nearly singular. The default intervals are narrower, and a few
        points above their level.
    """)


def coverage_row(model, name, result, runs):
    at80, at90 = (result.filter(regex=f"^{level} ") for level in (80, 90))
    bands = result.filter(regex="^band ").mean()
    return {
        "Model": model,
        "Fit": name,
        "80%": mean_with_error(at80.mean(axis=1)),
        "90%": mean_with_error(at90.mean(axis=1)),
        "Worst point, 90%": f"{at90.mean().min():.3f}",
        "Median width, 90%": f"{result['width'].median():.2f}",
        "90% bands": ", ".join(f"{rate:.3f}" for rate in bands),
        "Data sets, failed": f"{runs}, {runs - len(result)}",
    }


def main():
    page = Page(__file__, "Coefficients that change with time")
    page.text("""
        When a confounder such as body size distorts both response and predictors, how
        does their underlying relation change over time? This page follows Şentürk
        (2006), *Covariate-adjusted varying coefficient models*. The manual's page is
        [`vcm`](../docs/vcm.md).
    """)
    n_boot = 50 if page.quick else 1000
    pigs_section(page)
    calcium_section(page, n_boot)
    fits_section(page)
    errors_section(page)
    coverage_section(page)
    page.write()


if __name__ == "__main__":
    main()
