import html
import re

import numpy as np
import pytest
from statsmodels.genmod.families import Binomial, links

import calme


@pytest.fixture(scope="module")
def fits():
    pigs = calme.datasets.load("dietox")
    return {
        "Pooled": calme.fit("weight ~ week + start", pigs),
        "Mixed": calme.fit("weight ~ week + (1 | id)", pigs),
    }


def cells(summary, label):
    line = next(line for line in str(summary).splitlines() if line.startswith(label))
    return [float(word.strip("(,)")) for word in line.split()[1:]]


def test_terms_line_up_with_their_standard_errors(fits):
    table = calme.compare(fits)
    expected = [
        value["week"] for fit in fits.values() for value in (fit.params, fit.bse)
    ]
    assert cells(table, "week") == pytest.approx(expected, rel=0.02)
    assert len(cells(table, "start")) == 2
    assert cells(table, "Subjects") == [72]


def test_intervals_at_any_level(fits):
    table = calme.compare(fits, intervals=True, alpha=0.1)
    assert "90% intervals" in str(table)
    assert cells(table, "week")[1:3] == pytest.approx(
        list(fits["Pooled"].conf_int(0.1).loc["week"]), abs=1e-3
    )


def test_it_takes_a_dict_of_fits(fits):
    with pytest.raises(calme.CalmeError, match="dict of fits"):
        calme.compare(list(fits.values()))


@pytest.fixture(scope="module")
def risks(first):
    return {
        "Logistic": calme.glm("dead ~ age + sex", first, family="binomial"),
        "Cox": calme.cox("Surv(futime, dead) ~ age + trt", first),
    }


def test_tidy_exponentiates_estimates_and_limits_but_not_tests(risks):
    fit = risks["Logistic"]
    logs, ratios = fit.tidy(0.1), fit.tidy(0.1, exponentiate=True)
    for column in ("estimate", "conf_low", "conf_high"):
        assert np.allclose(ratios[column], np.exp(logs[column]))
    assert np.allclose(ratios["std_error"], logs["std_error"] * ratios["estimate"])
    assert ratios[["statistic", "p_value"]].equals(logs[["statistic", "p_value"]])


def test_ratios_come_with_intervals_and_their_names(risks):
    table = calme.compare(risks, exponentiate=True)
    expected = [
        fit.tidy(exponentiate=True).set_index("term").loc["age", column]
        for fit in risks.values()
        for column in ("estimate", "conf_low", "conf_high")
    ]
    assert cells(table, "age") == pytest.approx(expected, rel=0.01)
    assert re.search("Measure +Odds ratio +Hazard ratio", str(table))
    alone = calme.compare({"Cox": risks["Cox"]}, exponentiate=True)
    assert str(alone).startswith("Hazard ratios (95% intervals)")


def test_differences_are_not_exponentiated(fits, first):
    with pytest.raises(calme.CalmeError, match="'Pooled' are differences"):
        calme.compare(fits, exponentiate=True)
    probit = Binomial(link=links.Probit())
    with pytest.raises(calme.CalmeError, match="differences"):
        calme.glm("dead ~ albumin", first, family=probit).tidy(exponentiate=True)
    logged = calme.compare(
        {"Log": calme.lm("log(bili) ~ sex", first)}, exponentiate=True
    )
    assert str(logged).startswith("Geometric mean ratios")


def test_labels_stay_text_in_every_format(fits):
    label = r"<b>$x_1$</b> & 100% | *a*"
    table = calme.compare(
        {"_<i>$": fits["Pooled"], "B": fits["Mixed"]}, labels={"week": label}
    )
    assert label in table.as_text()
    assert html.escape(label) in table.as_html()
    assert "<i>" not in table.as_html()
    assert r"\$x\_1\$" in table.as_latex()
    assert r"100\%" in table.as_latex()
    assert r"\| \*a\*" in table.as_markdown()
    figure = table.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_yticklabels()[0].get_text() == label.replace("$", r"\$")
    assert len(figure.axes[0].get_legend().get_texts()) == 2
    with pytest.warns(calme.CalmeWarning, match="Did you mean 'week'"):
        calme.compare(fits, labels={"weeks": "Week"})


def test_the_forest_plot_draws_each_interval(risks):
    panel = calme.compare(risks, exponentiate=True).plot("age").axes[0]
    assert panel.get_xscale() == "log"
    for lines, fit in zip(panel.collections, risks.values(), strict=True):
        limits = np.exp(fit.conf_int().loc["age"])
        assert lines.get_segments()[0][:, 0] == pytest.approx(limits.to_numpy())
