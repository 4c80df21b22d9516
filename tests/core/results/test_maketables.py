import numpy as np
import pytest

import calme

maketables = pytest.importorskip("maketables")


def cells(table, label):
    return table.df.xs(label, level=-1).iloc[0].tolist()


def test_fits_go_into_one_table(first, few, tmp_path):
    fits = [
        calme.lm("albumin ~ protime", first),
        calme.lm("albumin ~ protime | age", first),
        calme.lme("albumin ~ protime + (1 | id)", few[few.id != 93]),
    ]
    table = maketables.ETable(fits, coef_fmt="b:.4f (se:.4f) ci95l:.3f")
    assert cells(table, "protime") == [
        f"{f.params['protime']:.4f} ({f.bse['protime']:.4f}) "
        f"{f.conf_int().loc['protime', 'lower']:.3f}"
        for f in fits
    ]
    assert cells(table, "Observations") == [str(fit.nobs) for fit in fits]
    assert set(table.df.columns.get_level_values(0)) == {"albumin"}
    columns = maketables.ETable([fit.for_maketables() for fit in fits])
    assert cells(columns, "Subjects")[2] == "77"
    assert float(cells(table, "R²")[0]) == pytest.approx(fits[0].rsquared, abs=1e-3)
    table.save(type="docx", file_name=str(tmp_path / "table.docx"), show=False)
    assert (tmp_path / "table.docx").stat().st_size


def test_ratios_can_stand_for_the_coefficients(first):
    fit = calme.cox("Surv(futime, dead) ~ age", first)
    table = maketables.ETable(
        [fit.for_maketables(exponentiate=True)], coef_fmt="b:.3f [ci95l:.3f, ci95u:.3f]"
    )
    ratios = np.exp([fit.params["age"], *fit.conf_int().loc["age"]])
    assert cells(table, "age") == ["{:.3f} [{:.3f}, {:.3f}]".format(*ratios)]
    assert cells(table, "Events") == [str(first.dead.sum())]


def test_curves_are_read_through_the_plug_in_attributes():
    fit = calme.vcm(
        "weight ~ start", calme.datasets.load("dietox"), time="week", group="id"
    )
    table = maketables.ETable([fit])
    assert len(table.df) > len(fit.params.columns)
    assert fit.__maketables_depvar__ == "weight"
