"""No mistake in a formula or an option ends in another library's traceback.

Options and methods are found by their signatures, so new ones are tried too. The suite
makes a sample of the mistakes. ``CALME_ALL_CASES=1`` makes them all.
"""

import inspect
import os
import random
import re
import traceback
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import calme


def visits(subjects=60, times=5):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(subjects), times)
    rows, t = len(subject), np.tile(np.arange(float(times)), subjects)
    level, slope, own, other = rng.normal(size=(4, subjects))[:, subject]
    x = 10 + level + 0.5 * slope * t + rng.normal(0, 0.5, rows)
    return pd.DataFrame(
        {
            "id": subject,
            "t": t,
            "x": x,
            "x2": x + rng.normal(0, 0.5, rows),
            "u": rng.uniform(2, 4, subjects)[subject],
            "age": rng.uniform(20, 70, subjects)[subject],
            "g": np.array(list("abc"))[subject % 3],
            "b": subject % 2 == 0,
            "y": x + own + rng.normal(size=rows),
            "n": rng.poisson(np.exp(1 + 0.3 * own)),
            "end": 5 + level + other,
            "stop": 4.1 + rng.exponential(3, subjects)[subject],
            "dead": (subject % 4 > 0).astype(int),
            "one": 1.0,
            "gone": np.nan,
            "rare": np.where(subject == 0, "r", "s"),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D"),
        }
    )


DATA = visits()
MARKER = {"longitudinal": "x ~ [t] | [id]"}
#: Sound calls. Square brackets mark the places where a mistake is put.
CALLS = {
    "lm": ("lm", "[y] ~ x + g + [age]", {}),
    "lm bins": ("lm", "[y] ~ x + [g] | [u]", {"method": "bins"}),
    "lm spline": ("lm", "[y] ~ [x] + g | u + [age]", {"method": "spline"}),
    "lm me": ("lm", "y ~ me([x], [x2]) + [g]", {}),
    "glm": ("glm", "[n] ~ x + g + [age] | [u]", {"family": "poisson"}),
    "glm cbind": ("glm", "cbind([n], [dead + 1]) ~ me(x, sd=[0.2])", {"family": "binomial"}),
    "cox": ("cox", "Surv([stop], [dead]) ~ x + g + [age] + strata([b])", {}),
    "cox spline": ("cox", "Surv(stop, dead) ~ [x] | [u]", {}),
    "lme": ("lme", "[y] ~ x + g + [age] + ([t] | [id])", {}),
    "lme bins": ("lme", "y ~ [x] + ([1] | id) | [u]", {"bins": 3, "n_boot": 4}),
    "lme spline": ("lme", "y ~ [x] + (1 | id) | [u]", {"method": "spline", "n_boot": 4}),
    "vcm": ("vcm", "[y] ~ [x] | [u]", {"time": "[t]", "group": "[id]", "n_boot": 4}),
    "gplmm": ("gplmm", "[n] ~ [g] + s([t]) + ([1] | id)", {"family": "poisson"}),
    "gplmm by": ("gplmm", "y ~ me([x], sd=0.2) + g + s(t, by=[g], k=[4]) + (1 | id)", {}),
    "gplmm pql": ("gplmm", "y ~ me(x) + [g] + s(t) + ([1] | id)", {"bandwidth": 2}),
    "joint_glm": ("joint_glm", "[end] ~ g + [age]", MARKER),
    "joint_cox": ("joint_cox", "Surv([stop], [dead]) ~ [age]", MARKER),
}  # fmt: skip
CALLS = {name: call for name, call in CALLS.items() if hasattr(calme, call[0])}

WRONG_TERMS = [
    "", "0", "1", ".", "nonsense", "g", "b", "id", "y", "t", "one", "gone", "rare", "day",
    "I(-x)", "log(t)", "poly(t, 2)", "factor(t)", "factor(id)", "g:b", "x + x2", "x - 1",
    "s(t)", "s()", "me(x)", "me(g, sd=1)", "offset(t)", "strata(g)", "Surv(stop, dead)",
    "cbind(n, n)", "(1 | id)", "'x'", "a=1", "I(1e200 * x)", "I(x > 99)", "cut(x, 3)",
]  # fmt: skip
WRONG_VALUES = [
    "nonsense", "", "g", "y", "id", "one", "gone", "day", "log(", "x + t", "poly(t, 2)",
    -1, 0, 1, 1.5, 1e-12, 10**6, np.nan, np.inf, True, [], ["nonsense"], [1, 2], [None],
    ["x", "x"], {}, {"x": "a"}, {"nonsense": 1}, np.ones(3), DATA["x"], DATA[:0], DATA,
    object(), len, b"x",
]  # fmt: skip


def filled(text, wrong=None, place=-1):
    """Without its square brackets, and with ``wrong`` in one of them."""
    first, *pieces = text.split("[")
    for k, piece in enumerate(pieces):
        sound, rest = piece.split("]")
        first += (wrong if k == place else sound) + rest
    return first


def fit(name, **changes):
    model, formula, options = CALLS[name]
    given = {"formula": formula, "data": DATA, **options}
    sound = {k: filled(v) if isinstance(v, str) else v for k, v in given.items()}
    return getattr(calme, model)(**sound | changes)


def fit_and_show(name, **changes):
    result = fit(name, **changes)
    str(result.summary())
    result.predict(DATA[:10])


def wrong_values(option):
    """Leave out what is no mistake, but would take long."""
    slow = option in ("n_boot", "n_jobs")
    return [v for v in WRONG_VALUES if not (slow and isinstance(v, int) and v > 1)]


def formula_mistakes(name):
    _, formula, options = CALLS[name]
    for option, text in {"formula": formula, **options}.items():
        for place in range(str(text).count("[")):
            for wrong in WRONG_TERMS:
                yield partial(
                    fit_and_show, name, **{option: filled(text, wrong, place)}
                )


def option_mistakes(name):
    for option in inspect.signature(getattr(calme, CALLS[name][0])).parameters:
        for value in wrong_values(option):
            yield partial(fit_and_show, name, **{option: value})


def method_mistakes(name):
    needed = {"new": DATA[:10], "hypothesis": "x = 0"}
    sound = cache(partial(fit, name))

    def call(method, /, **arguments):
        return getattr(sound(), method)(**arguments)

    for method, function in inspect.getmembers(type(sound()), inspect.isfunction):
        if method.startswith("_") or not hasattr(sound(), method):
            continue
        _, *parameters = inspect.signature(function).parameters.values()
        parameters = [p for p in parameters if p.kind < p.VAR_KEYWORD]
        given = {
            p.name: needed.get(p.name, "g") for p in parameters if p.default is p.empty
        }
        for parameter in parameters:
            for value in wrong_values(parameter.name):
                yield partial(call, method, **given | {parameter.name: value})


def escape(mistake):
    """What the mistake raised, if that is not calme's own error."""
    try:
        mistake()
    except calme.CalmeError:
        return None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if "calme" in frame.filename.split(os.sep)][
            -1:
        ]
        if isinstance(error, AttributeError) and error.name is None:
            return None  # a member that says why this fit does not have it
        place = "".join(f"{frame.filename}:{frame.lineno}" for frame in last)
        given = {k: " ".join(repr(v).split())[:70] for k, v in mistake.keywords.items()}
        return f"{place} {mistake.args} {given}: {error!r:.100}"
    return None


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("kind", [formula_mistakes, option_mistakes, method_mistakes])
def test_a_mistake_gives_a_fit_or_a_calme_error(kind, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calme.CalmeWarning)
        warnings.filterwarnings("ignore", "More than 20 figures")
        mistakes = list(kind(name))
        if not os.environ.get("CALME_ALL_CASES"):
            mistakes = random.Random(0).sample(mistakes, 10)
        escaped = list(filter(None, map(escape, mistakes)))
    assert not escaped, "\n".join(escaped)


@pytest.mark.parametrize("function", [calme.fit, calme.lme, calme.gplmm])
@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["y ~ x", DATA, "~ 1 | id"], {}, "(formula, data, random='~ 1 | id')"),
        (["y ~ x", DATA, "poisson"], {}, "family='poisson'"),
        (["y ~ x"], {}, "one formula and one table"),
        (["y ~ x", DATA], {"data": DATA}, "one formula and one table"),
        ([DATA, "y ~ x"], {}, "comes before the data"),
        (["y ~ x", DATA], {"weights": DATA["u"]}, "the name of a column"),
    ],
)
def test_a_wrong_call_shows_the_right_one(function, arguments, options, message):
    with pytest.raises(calme.CalmeError, match=re.escape(message)):
        function(*arguments, **options)
