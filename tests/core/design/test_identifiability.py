"""The check of the variance components, against dense algebra and on known designs."""

import warnings

import numpy as np
import pandas as pd
import pytest

import calme
from calme._core import entry
from calme._core.design.build import build_design
from calme._core.design.identifiability import (
    check_design_identified,
    check_identified,
)
from calme._core.families import read_family
from calme._core.formula.parse import parse_formula
from calme._core.messages import Notes
from calme._core.numerics.groups import Groups


def study(subjects=60, visits=5):
    rng, i = np.random.default_rng(0), np.repeat(np.arange(subjects), visits)
    return pd.DataFrame(
        {
            "id": i,
            "t": np.tile(np.arange(float(visits)), subjects),
            "g": np.array(list("abc"))[i % 3],
            "arm": i % 2,
            "age": rng.normal(50, 9, subjects)[i],
            "y": rng.integers(0, 2, len(i)),
        }
    )


def check(formula, data, family="gaussian"):
    table, scope = entry.open_data(data)
    design = build_design(
        parse_formula(formula, None), table, scope, family=read_family(family)
    )
    check_design_identified(design, scope.notes)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ t + g + (1 | g)", r"var\(Intercept\)':"),
        ("y ~ t:g + (t | g)", r"var\(t\).*'g'"),
        ("y ~ C(id) + (1 | id)", r"var\(Intercept\)':"),
    ],
)
def test_effects_that_the_fixed_part_absorbs_are_refused(formula, named):
    with pytest.raises(calme.DataError, match=f"cannot identify.*{named}"):
        check(formula, study())


@pytest.mark.parametrize("subjects", [60, 400])
def test_a_slope_on_a_subjects_own_factor_warns(subjects):
    with pytest.warns(calme.CalmeWarning, match=r"var\(g\[T.b\]\).*within 'id'") as w:
        check("y ~ t + g + (g | id)", study(subjects))
    assert "var(Intercept)" not in str(w[0].message)
    assert "Residual" not in str(w[0].message)


@pytest.mark.parametrize("origin", [0, 2020])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_two_fixed_visits_do_not_identify_a_slope(family, origin):
    data = study(visits=2).assign(t=lambda d: d["t"] + origin)
    with pytest.warns(calme.CalmeWarning, match=r"var\(t\).*too few distinct"):
        check("y ~ t + (t | id)", data, family)


@pytest.mark.parametrize(
    ("formula", "data", "family"),
    [
        ("y ~ t + (t | id)", study(visits=2), "poisson"),
        ("y ~ t + (t || id)", study(visits=2), "gaussian"),
        ("y ~ t + (0 + g || id)", study(), "gaussian"),
        ("y ~ t + (age | id)", study(), "gaussian"),
        ("y ~ t * arm + (t | id)", study(6), "gaussian"),
        (
            "y ~ t + (t | id)",
            study().assign(t=lambda d: 1.7e9 + 2 * d["t"]),
            "gaussian",
        ),
    ],
)
def test_identified_models_pass_in_silence(formula, data, family):
    check(formula, data, family)


def test_one_subject_among_many_can_identify_a_slope():
    data = study(2000, visits=2)
    check("y ~ t + (t | id)", pd.concat([data, data.iloc[[-1]].assign(t=2.0)]))


def test_the_verdict_is_that_of_dense_algebra():
    rng, verdicts = np.random.default_rng(1), set()
    for _ in range(150):
        groups = Groups.from_sizes(rng.integers(1, 4, rng.integers(3, 6)))
        rows = len(groups.codes)
        between = rng.integers(0, 2, (len(groups), 3))[groups.codes]
        pool = np.column_stack([between, rng.integers(0, 2, (rows, 2))]).astype(float)
        x, z = (
            np.column_stack([np.ones(rows), pool[:, rng.choice(5, k, replace=False)]])
            for k in (rng.integers(4), 1)
        )
        if min(np.linalg.matrix_rank(m) - m.shape[1] for m in (x, z)) < 0:
            continue
        same = groups.codes[:, None] == groups.codes
        parts = [np.outer(a, b) + np.outer(b, a) for a in z.T for b in z.T]
        parts = [part * same for part in parts] + [np.eye(rows)]
        left = np.eye(rows) - x @ np.linalg.pinv(x)
        whole, projected = (
            np.linalg.matrix_rank([(m @ part @ m).ravel() for part in parts], 1e-8)
            for m in (np.eye(rows), left)
        )
        expected = "refused" if projected < whole else "warned" if whole < 4 else "fine"
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                check_identified(x, z, groups, Notes(), names="ab", group="id")
                found = "fine"
            except calme.CalmeWarning:
                found = "warned"
            except calme.DataError:
                found = "refused"
        assert found == expected
        verdicts.add(found)
    assert len(verdicts) == 3
