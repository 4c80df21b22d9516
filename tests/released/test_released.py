"""A program written against any release keeps working, and gets the same numbers."""

import functools
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.released import interface

RECORDS = {
    path.stem: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
CASES = [(release, case) for release in RECORDS for case in RECORDS[release]["cases"]]

pytestmark = [
    pytest.mark.stored_draws,
    pytest.mark.filterwarnings("ignore::calme.CalmeWarning"),
]
fitted = functools.cache(interface.fit_case)


def assert_takes(now, then, name):
    """Every call that suited the arguments ``then`` suits those ``now``."""
    positional = [n for n, kind, _ in then if kind == "POSITIONAL_OR_KEYWORD"]
    assert [n for n, kind, _ in now if kind == "POSITIONAL_OR_KEYWORD"][
        : len(positional)
    ] == positional, name
    assert {n for n, *_ in then} <= {n for n, *_ in now}, name
    assert {n for n, _, required in now if required} <= {
        n for n, _, required in then if required
    }, name


def assert_covers(now, then, name):
    assert now is not None, name
    assert_takes(now.get("arguments", []), then.get("arguments", []), name)
    # A test's df_resid was always a number or None. Which it is follows the method.
    if name != "wald_test.df_resid":
        assert now.get("type") == then.get("type", now.get("type")), name
    for part in ("bases", "columns"):
        assert set(then.get(part, [])) <= set(now.get(part, [])), name


@pytest.mark.parametrize("release", RECORDS)
def test_names_and_arguments_stay(release):
    now = interface.names()
    for name, then in RECORDS[release]["names"].items():
        assert_covers(now.get(name), then, name)


@pytest.mark.parametrize("release", RECORDS)
def test_flags_stay(release):
    assert set(RECORDS[release]["flags"]) <= set(interface.flags())


def assert_has_members(fit, members):
    things = interface.results(fit)
    for name, described in members.items():
        thing, member = name.split(".")
        assert_covers(interface.member(things[thing], member), described, name)


@pytest.mark.parametrize(("release", "case"), CASES)
def test_members_and_numbers_stay(release, case):
    then, fit = RECORDS[release]["cases"][case], fitted(case)
    assert_has_members(fit, then["members"])
    now = interface.numbers(fit)
    for name, values in then["numbers"].items():
        assert_allclose(now[name], values, rtol=2e-5, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("case", "changed"),
    [
        ("lm bins", {"method": "spline"}),
        ("lme bins", {"method": "spline"}),
        ("vcm", {"smoother": None, "se": None}),
        ("vcm local", {"smoother": None, "se": None}),
        ("joint_glm conditional", {"method": None}),
        ("gplmm plugin", {"bandwidth": None}),
        ("gplmm cv", {"bandwidth": None}),
        ("gplmm bootstrap", {"bandwidth": None}),
        ("gplmm parametric", {"method": None}),
    ],
)
def test_a_new_default_has_the_members_of_the_old_one(case, changed):
    members = RECORDS["0.1.0"]["cases"][case]["members"]
    assert_has_members(interface.fit_case(case, **changed), members)
