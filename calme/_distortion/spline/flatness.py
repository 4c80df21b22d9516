"""Test whether a restoration's curves are flat, and say which form the data point to."""

import numpy as np
from scipy import special

from calme._core.errors import CalmeError
from calme._core.inference.sandwich import design_df, design_sandwich
from calme._core.messages import listing
from calme._distortion.distortion_test import DistortionTest, bonferroni
from calme._distortion.spline.checks import form_test, has_other_form
from calme._distortion.spline.fitting import LEVEL
from calme._distortion.spline.restoration import Restoration

_TEST_LEVEL = 0.05


def flatness_tests(restoration: Restoration) -> DistortionTest:
    names = list(restoration.fitted_curves)
    table = DistortionTest(
        [
            [*_flatness(restoration, name), form_test(restoration, name)]
            for name in names
        ],
        index=[restoration.label(name) for name in names],
        columns=["statistic", "p_value", "form_p_value"],
    )
    table.verdict, reason = _verdict(restoration, table)
    form = "no" if table.verdict == "none" else table.verdict
    table.explanation = f"The data point to {form} distortion. {reason}"
    return table


def _verdict(restoration: Restoration, table: DistortionTest) -> tuple[str, str]:
    curves, misfits = restoration.fitted_curves, table["form_p_value"].to_numpy()
    confounders = listing(restoration.basis.labels, "or")
    for name, misfit in zip(curves, misfits, strict=True):
        if misfit < LEVEL and _other_form_holds(restoration, name):
            return restoration.with_other_form(name).fitted_curves[name].form.name, (
                f"Only that form describes how '{restoration.label(name)}' changes with "
                f"{confounders}, and this fit assumes the other: see additive=."
            )
    p_values = table["p_value"].fillna(1)
    p_value, evidence = bonferroni(list(p_values))
    if p_value >= _TEST_LEVEL:
        return (
            "none",
            f"No curve changes detectably with {confounders} {evidence}. A small "
            "study can miss much.",
        )
    first = int(p_values.argmin())
    fit = (
        "but neither form describes it fully"
        if misfits[first] < LEVEL
        else "as that form would have it"
    )
    return list(curves.values())[first].form.name, (
        f"'{table.index[first]}' changes with {confounders} {evidence}, {fit}. A real link "
        "between them would look the same."
    )


def _other_form_holds(restoration: Restoration, name: str | None) -> bool:
    try:
        return (
            has_other_form(restoration, name)
            and form_test(restoration.with_other_form(name), name) >= LEVEL
        )
    except CalmeError:
        return False


def _flatness(restoration: Restoration, name: str | None) -> tuple[float, float]:
    """F, with Hotelling's allowance for an estimated covariance, and its p-value."""
    shape, design = restoration.fitted_curves[name].shape, restoration.observed
    size, df = len(shape), design_df(design)
    if df < size:
        return np.nan, np.nan
    covariance = design_sandwich(restoration.influence(name)[0].influence, design)
    statistic = shape @ np.linalg.lstsq(covariance, shape, rcond=None)[0]
    statistic *= (df - size + 1) / (df * size)
    return float(statistic), special.fdtrc(size, df - size + 1, statistic)
