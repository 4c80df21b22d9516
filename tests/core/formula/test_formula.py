"""Splitting a formula into its parts, its limits, and that any text is safe to try."""

import random
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import calme
from calme._core.formula.functions import FUNCTIONS
from calme._core.formula.parse import Formula, RandomPart, parse_formula


@pytest.mark.parametrize(
    ("formula", "part"),
    [
        ("y ~ x + age | bmi", "~ x | id"),
        ("y ~ x + age | bmi", "x | id"),
        ("y ~ x + age | bmi", "~ (x | id)"),
        ("y ~ x + age + (x | id) | bmi", None),
        ("y ~ (x|id) + x + age|bmi", None),
        ("y ~ x + (x | id) + age | bmi", None),
        ("y ~ x + age | bmi, random=~x|id", None),
        ("y ~ x + age | bmi,\n random = '~ x | id'", None),
    ],
)
def test_the_spellings_of_a_random_part_agree(formula, part):
    expected = Formula("y", "x + age", "bmi", RandomPart("x", "id", diagonal=False))
    assert parse_formula(formula, part) == expected


def test_bars_commas_and_tildes_inside_brackets_or_quotes_split_nothing():
    parsed = parse_formula(
        "`a~b` ~ I(x > 1 | g == ',|') + (0 + x || `i|d`) | log(u, 2)"
    )
    random_part = RandomPart("0 + x", "`i|d`", diagonal=True)
    assert parsed == Formula("`a~b`", "I(x > 1 | g == ',|')", "log(u, 2)", random_part)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be a string"),
        ("", "one '~'"),
        ("y = x", "one '~'"),
        ("~ x", "one '~'"),
        ("y ~ x ~ z", "one '~'"),
        ("y ~ x |", "Nothing follows"),
        ("y ~ | z", "no predictors"),
        ("y ~ x | z | k", "one '|'"),
        ("y ~ x | z * k", "one column or one expression"),
        ("y - x ~ z", "one column or one expression"),
        ("y ~ x + y", "also a predictor"),
        ("log(y) ~ x + y", "also a predictor"),
        ("y ~ x + z | z", "also a predictor"),
        ("y ~ x, z", "may follow a comma"),
        ("y ~ log(x", "closing ')'"),
        ("y ~ x)", "unmatched"),
        ("y ~ `x", "unclosed quote"),
        ("y ~ x; z", "stray character"),
        ("y ~ x +", "cannot be read"),
        ("y ~ x z", "cannot be read"),
        ("y ~ 2 * x", "inside I()"),
        ("y ~ x^2", "write I(x^2)"),
        ("y ~ x**2", "write I(x**2)"),
        ("y ~ (x)^2", "write I(x^2)"),
        ("y ~ 0", "no terms"),
        ("y ~ x + sqr(z)", "Did you mean 'sqrt'?"),
        ("y ~ x + idd", "Did you mean 'id'?"),
        ("y ~ x * (1 | id)", "a term of its own"),
        ("y ~ x + (1 | id) + (1 | g)", "nested or crossed"),
        ("y ~ x + (1 | g / id)", "nested or crossed"),
        ("y ~ x + (1 | )", "subject column"),
        ("y ~ x + (1 | round(z))", "identified by a column"),
        ("y ~ cut(x, c(0, 1, 1, 5))", "breaks must all differ"),
        ("y ~ as.numeric(g)", "cannot be computed"),
        ("y ~ relevel(g, 'q')", "one of the levels"),
    ],
)
def test_a_malformed_formula_is_explained(data, formula, message):
    with pytest.raises(calme.FormulaError) as caught:
        calme.fit(formula, data)
    assert message in str(caught.value)


MANY = " + ".join(f"v{k}" for k in range(30))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("v0" + " + v0" * 2500, "characters; the limit"),
        ("(" * 21 + "v0" + ")" * 21, "nests brackets"),
        (f"({MANY})**9", "too many terms"),
        (MANY.replace("+", "*"), "too many terms"),
        ("C(id)", "belongs in the random part"),
        ("C(v0):C(v1)", "The limits are"),
        ("poly(v0, 100000)", "the limits are"),
        ("bs(v0, df=100000)", "the limits are"),
        ("ns(v0, 1000000000)", "the limits are"),
        ("I(v0 * 9^9^9)", "cannot be computed"),
        (f"v0 + ({MANY} | group)", "the limit is 20"),
    ],
    ids=lambda text: text[:20],
)
def test_past_a_limit_nothing_large_is_allocated(terms, message):
    values = np.random.default_rng(0).integers(200, size=(5000, 31))
    table = pd.DataFrame(values).add_prefix("v")
    table = table.assign(id=table.index, group=table.index // 10)
    tracemalloc.start()
    try:
        with pytest.raises(calme.CalmeError, match=message):
            calme.fit(f"v30 ~ {terms}", table)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_long_real_formula_is_within_the_limits():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 401)))
    terms = " + ".join(f"variable_{k}" for k in range(400))
    fit = calme.fit(f"variable_400 ~ {terms}", table.add_prefix("variable_"))
    assert len(fit.params) == 401


def tried(formula, data):
    """The fit, or None after a CalmeError. Anything else fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", calme.CalmeWarning)
        try:
            fit = calme.lm(formula, data)
            assert np.isfinite(fit.params).all(), formula
            fit.predict(data.head(3))
        except calme.CalmeError:
            return None
        except Exception as error:
            pytest.fail(f"{formula!r} raised {error!r}")
    return fit


def test_any_damaged_formula_gives_a_fit_or_a_calme_error(data):
    rng = random.Random(0)
    sound = [
        "y ~ x + z * g - 1",
        "log(y) ~ I(x^2) + C(k, Sum) | z",
        "y ~ (x + z + b)^2 + {x / z}",
        "y ~ poly(x, 2) + I(g %in% c('a', 'b') & z > 2)",
        "y ~ . - `id`",
    ]
    pieces = [*"~+-*/:^|()[]{},.`'\"=<!%& 012xgbé\n\\", "", "**", "I(", "C(", "%in%"]
    pieces += ["lambda", "for", "None", "1e999", "_calme0_", "Q(", "s(", "²"]
    fits = 0
    for _ in range(1500):
        text = rng.choice(sound)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 2) :]
        fits += tried(text, data) is not None
    assert fits > 20


def test_any_expression_gives_a_fit_or_a_calme_error(data):
    rng = random.Random(0)
    forms = [f"{name}(#)" for name in FUNCTIONS]
    forms += [f"{name}(#, #)" for name in FUNCTIONS]
    forms += [f"(# {sign} #)" for sign in [*"+-*/^<&|", "%%", "==", "!=", "%in%"]] * 4
    forms += ["(-#)", "(!#)", "#[#]", "ifelse(#, #, #)", "C(#, levels=#)"] * 3

    def expression(depth):
        if not depth or rng.random() < 0.2:
            return rng.choice([*"xxzkgb", "0", "2", "0.5", "'a'", "TRUE"])
        first, *others = rng.choice(forms).split("#")
        return first + "".join(expression(depth - 1) + piece for piece in others)

    fits = [tried(f"y ~ I({expression(rng.randint(1, 3))})", data) for _ in range(1200)]
    assert sum(fit is not None for fit in fits) > 100
