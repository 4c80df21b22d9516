"""The trials' verdicts must be able to fail."""

import warnings
from dataclasses import replace

import pytest

import calme
from validation.figures import departures, faults, summarise
from validation.page import table
from validation.trial import Reading, Trial


def mean_trial(shift=0.0, width=1.96, warn=False, **more):
    """The mean of 100 normal values around 1, with a chosen bias and interval."""

    def fit(values):
        if warn:
            warnings.warn("Beware", calme.CalmeWarning, stacklevel=1)
        return values.mean() + shift

    return Trial(
        name="mean",
        simulate=lambda rng: rng.normal(1, 1, 100),
        fit=fit,
        truth=lambda mean, _: {
            "mean": Reading(estimate=mean, truth=1, covered=abs(mean - 1) < width / 10)
        },
        **more,
    )


def figures(trial, sets=1000):
    return summarise([trial.run(k) for k in range(sets)])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, []),
        ({"shift": 0.1, "width": 2.65}, ["mean is biased"]),
        ({"width": 1.5}, ["mean is covered too rarely"]),
        ({"width": 4}, ["mean is covered too often"]),
        ({"warn": True}, ["too many fits warn or refuse"]),
        ({"shift": 1, "warn": True, "expect": "warns"}, []),
        (
            {"shift": 1, "expect": "warns"},
            ["too few fits warn", "mean is missed in silence"],
        ),
    ],
)
def test_verdicts(settings, expected):
    trial = mean_trial(**settings)
    measured = figures(trial)
    assert faults(trial, measured) == expected
    assert ("FAILS" in table([trial], {"mean": measured})) == bool(expected)


def test_the_quick_mode_sees_a_gross_change():
    stored = figures(mean_trial())
    assert departures(figures(mean_trial(), 2), stored) == []
    assert departures(figures(mean_trial(shift=1), 2), stored) == [
        "mean is far from its stored bias"
    ]


def test_a_refusal_is_counted():
    refused = replace(mean_trial(), fit=lambda _: calme.datasets.load("none"))
    assert figures(refused, 3)["refused"] == 1
