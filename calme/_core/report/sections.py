"""The tables that summaries are made of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calme._core.report import numbers
from calme._core.report.table import Table


def coefficient_table(
    title: str,
    tidy: pd.DataFrame,
    *,
    statistic: str = "z",
    df: pd.Series | None = None,
    roles: Sequence[str] | None = None,
    beside: pd.Series | None = None,
) -> Table:
    """Coefficients from `tidy`, with other estimates ``beside`` them under its name."""
    rows = []
    for k, row in enumerate(tidy.itertuples()):
        others = [] if beside is None else [beside.get(row.term, np.nan)]
        estimate, error, *rest = numbers.with_error(
            row.estimate, row.std_error, row.conf_low, row.conf_high, *others
        )
        test = [numbers.statistic(row.statistic), numbers.p_value(row.p_value)]
        if df is not None:
            test.insert(0, numbers.degrees(df.iloc[k]))
        rows.append(
            [row.term, *([roles[k]] if roles else []), estimate, error, *test, *rest]
        )
    labels = ["", "Role"] if roles else [""]
    test = [statistic, "p"] if df is None else ["df", statistic, "p"]
    header = [*labels, "Estimate", "SE", *test, "2.5%", "97.5%"]
    header += [] if beside is None else [str(beside.name)]
    return Table(title, header, rows, len(labels))


def ratio_table(name: str, tidy: pd.DataFrame, beside: pd.Series | None) -> Table:
    """Exponentiated coefficients from `tidy`, with others ``beside`` them."""
    logs = tidy.set_index("term")[["estimate", "conf_low", "conf_high"]]
    header = ["", name, "2.5%", "97.5%"]
    if beside is not None:
        logs, header = logs.assign(beside=beside), [*header, str(beside.name)]
    ratios = np.exp(logs.clip(-700, 700))
    rows = [[term, *numbers.ratios(*values)] for term, values in ratios.iterrows()]
    return Table(f"{name}s, per unit of each term", header, rows)


def tests_table(anova: pd.DataFrame) -> Table:
    """The tests of whole terms, from `anova`."""
    is_f = np.isfinite(anova["df_denominator"])
    has_f = bool(is_f.any())
    rows = [
        [str(row.Index), numbers.statistic(row.statistic), numbers.degrees(row.df)]
        + [numbers.degrees(row.df_denominator)] * has_f
        + [numbers.p_value(row.p_value)]
        for row in anova.itertuples()
    ]
    name = "F" if is_f.all() else "F or chi-squared" if has_f else "Chi-squared"
    header = ["", name, "df", *["Denominator df"] * has_f, "p"]
    return Table("Tests of whole terms (Wald, type III)", header, rows)


def variance_table(
    title: str,
    cov_re: pd.DataFrame,
    scale: float | None,
    beside: tuple[str, pd.DataFrame, float | None] | None = None,
) -> Table:
    """Variances, SDs and correlations, laid out as lme4 does; a fixed scale is None."""
    header, rows = _variance_cells(cov_re, scale)
    if beside is not None:
        name, other_cov, other_scale = beside
        other_header, other_rows = _variance_cells(other_cov, other_scale)
        header += [f"{name} var.", *other_header[2:]]
        rows = [own + other[1:] for own, other in zip(rows, other_rows, strict=True)]
    return Table(title, header, rows)


def _variance_cells(
    cov_re: pd.DataFrame, scale: float | None
) -> tuple[list[str], list[list[str]]]:
    cov = cov_re.to_numpy()
    sd = np.sqrt(np.diag(cov))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = cov / np.outer(sd, sd)
    columns = len(cov) - 1 if np.tril(cov, -1).any() else 0
    names, variances = list(cov_re.index), list(np.diag(cov))
    if scale is not None:
        names, variances = [*names, "Residual"], [*variances, scale]
    rows = [
        [name, numbers.number(variance), numbers.number(np.sqrt(variance))]
        + [
            numbers.statistic(correlation[i, j]) if j < i < len(cov) else ""
            for j in range(columns)
        ]
        for i, (name, variance) in enumerate(zip(names, variances, strict=True))
    ]
    return ["", "Variance", "SD", *["Corr", *[""] * columns][:columns]], rows


def bootstrap_table(
    what: str, estimates: pd.Series, replicates: pd.DataFrame, failed: int
) -> Table:
    """Bootstrap SEs and percentile intervals; ``what`` says what was resampled."""
    errors, limits = replicates.std(), replicates.quantile([0.025, 0.975])
    rows = [
        [name, *numbers.with_error(estimate, errors.iloc[k], *limits.iloc[:, k])]
        for k, (name, estimate) in enumerate(estimates.items())
    ]
    title = (
        f"Bootstrap of {what}: {len(replicates) + failed:,} replicates, {failed:,} "
        "failed; percentile intervals"
    )
    return Table(title, ["", "Estimate", "SE", "2.5%", "97.5%"], rows)
