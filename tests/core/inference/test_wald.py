import contextlib
import os
import re
from itertools import islice

import numpy as np
import pytest
import statsmodels.api as sm

import calme
from calme._core.inference.wald import contrast_test, wald_test

DATA = calme.datasets.load("diabetes").rename(columns={"tc": "0"})


@pytest.fixture(scope="module")
def fit():
    return calme.fit("glu ~ bp + I(bp^2) + I(sex == 2) + `0` + bp:age", DATA)


@pytest.mark.parametrize(
    ("hypothesis", "same"),
    [
        ("bp = 0", "x1 = 0"),
        ("I(bp^2) == 1e-3, bp = 0", "x2 = 0.001, x1 = 0"),
        (["I(bp ** 2)", "bp:age"], "x2 = 0, x5 = 0"),
        ("I(sex == 2) = 2 * bp - 1", "x3 = 2 * x1 - 1"),
        ("`0` = 0", "x4 = 0"),
    ],
)
def test_agrees_with_statsmodels(fit, hypothesis, same):
    d = DATA.astype(float)
    columns = [d.bp, d.bp**2, d.sex - 1, d["0"], d.bp * d.age]
    x = sm.add_constant(list(zip(*columns, strict=True)))
    expected = sm.OLS(d.glu.to_numpy(), x).fit().f_test(same)
    test = fit.wald_test(hypothesis)
    assert test.statistic == pytest.approx(expected.fvalue)
    assert test.p_value == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    "hypothesis",
    ["", "age = 0", "b1 = 0", "bp * bp = 0", "bp = 1e999", "bp = bp", "bp = 0, bp = 1"],
)
def test_a_bad_hypothesis_is_refused(fit, hypothesis):
    with pytest.raises(calme.FormulaError):
        fit.wald_test(hypothesis)


def test_a_chain_is_one_equation_for_each_link(fit):
    chain, listed = (
        fit.wald_test("bp = bp:age = 0"),
        fit.wald_test("bp = 0, bp:age = 0"),
    )
    assert chain.df == 2
    assert chain.statistic == pytest.approx(listed.statistic)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("bp > 0", "inequality"),
        ("bp != 0", "inequality"),
        ("bp / bp:age = 2", "not linear"),
        ("bp = 1 = 2", "contradict"),
        ("bp = 0, 2 * bp = 1", "contradict"),
        ("bp - bp = 0", "nothing to test"),
        ("bp / 0 = 1", "divides by zero"),
        ("bp = ", "cannot be read"),
        ("2 bp = 1", "cannot be read"),
        ("BP = 0", "Did you mean 'bp'?"),
        (None, "must be a text"),
        ({"bp": 0}, "must be a text"),
        ([[1, 0]], "each of the 6 coefficients"),
        (["bp", 1], "must be a text"),
    ],
)
def test_a_mistake_is_named(fit, hypothesis, message):
    with pytest.raises(calme.FormulaError, match=re.escape(message)):
        fit.wald_test(hypothesis)


def test_a_factors_name_gets_the_hypothesis_that_tests_it():
    fit = calme.fit("weight ~ C(cu)", calme.datasets.load("dietox"))
    with pytest.raises(calme.FormulaError, match="as a whole") as caught:
        fit.wald_test("C(cu) = 0")
    assert fit.wald_test(re.search("write '(.*?)'", str(caught.value))[1]).df == 2


def test_other_forms_of_one_hypothesis(fit):
    expected = fit.wald_test("bp = 0, bp:age = 0").statistic
    forms = [
        "(bp = 0), (age:bp = 0)",
        "bp; `bp:age`",
        fit.params.index[[1, 5]],
        np.eye(6)[[1, 5]],
    ]
    assert [fit.wald_test(f).statistic for f in forms] == pytest.approx([expected] * 4)


def test_a_name_that_is_also_arithmetic_is_warned_of():
    fit = calme.fit("glu ~ bp + age + `bp-age`", DATA.assign(**{"bp-age": DATA.bmi}))
    with pytest.warns(calme.CalmeWarning, match="not as arithmetic"):
        assert fit.wald_test("bp-age").p_value == pytest.approx(fit.pvalues["bp-age"])
    assert fit.wald_test("`bp-age`").p_value == pytest.approx(fit.pvalues["bp-age"])
    assert fit.wald_test("`bp`-`age`").p_value == fit.wald_test("bp = age").p_value


def test_more_equations_than_replicates_are_refused():
    fit = calme.lm("glu ~ bp + age + bmi", DATA, se="bootstrap", n_boot=3)
    with pytest.raises(calme.CalmeError, match="singular"):
        fit.wald_test("bp = age = bmi = 0")


@pytest.mark.parametrize(
    ("df", "expected"),
    [
        ([4, 6], 14 / 3),
        ([7, 7], 7),
        ([1.5, 9], 2),
        ([6, np.inf], 10),
        ([np.inf] * 2, None),
    ],
)
def test_the_denominator_matches_the_mean_of_its_t_statistics(df, expected):
    test = contrast_test("", np.eye(2), np.ones(2), np.diag([1, 2]), lambda _: df)
    assert test.df_resid == pytest.approx(expected)


#: Each name holds another, or looks like a number, a call or an equation.
NAMES = [
    "Intercept", "`Intercept`", "x", "x2", "e", "x:z", "g[T.a]", "g[T.a b]", "g[T.ab]",
    "g[T.a]:x", "g[T.1-2]", "g[T.a, b]", "g[T.>=5]", "g[T.)]", "I(x ** 2)", "I(x - e)",
    "I(k == 2)", "cut(x, c(0, 4, Inf))[T.(4,inf]]", "log(`a b`)", "BMI (kg/m2)", "2", "1e3",
    "2nd", "x.y", "âge", "C(g, Treatment('b'))[T.c]", "w[time]", "lambda", "b1",
]  # fmt: skip


def random_hypothesis(rng):
    """A text, and the independent rows and right side that it means."""

    def name(k):
        must_quote = NAMES[k] in ("2", "1e3")
        may_quote = "`" not in NAMES[k] and k > 0
        return (
            f"`{NAMES[k]}`"
            if must_quote or (may_quote and rng.random() < 0.2)
            else NAMES[k]
        )

    def side(terms):
        """Its text, and its weights followed by its constant."""
        form, words = np.zeros(len(NAMES) + 1), []
        for k in terms:
            pattern, weight = [
                ("{}", 1), ("-{}", -1), ("2*{}", 2), ("{} * .5", 0.5), ("{}/4", 0.25),
                ("(1 - 4) * {}", -3), ("1e-1*{}", 0.1),
            ][rng.integers(7)]  # fmt: skip
            form[k] = weight
            words.append(pattern.format(name(k)))
        if not words or rng.random() < 0.3:
            form[-1] = rng.integers(-3, 4) / 2
            words.insert(rng.integers(len(words) + 1), f"{form[-1]:g}")
        text = rng.choice([" + ", "+"]).join(words)
        return (f"-({text})", -form) if rng.random() < 0.15 else (text, form)

    unused, equations, rows = iter(rng.permutation(len(NAMES))), [], []
    for _ in range(rng.integers(1, 4)):
        sizes = rng.permutation(
            [*rng.integers(1, 3, rng.integers(1, 4)), rng.integers(2)]
        )
        texts, forms = zip(*(side(islice(unused, n)) for n in sizes), strict=True)
        equations.append(rng.choice([" = ", "=", " == "]).join(texts))
        rows += [form - forms[0] for form in forms[1:]]
        if rng.random() < 0.3:
            equations.append(f"3 * ({texts[-1]}) = ({texts[0]}) * 3")
    equations = list(rng.permutation(equations))
    rows = np.array(rows)
    written = equations if rng.random() < 0.3 else ", ".join(equations)
    return written, rows[:, :-1], -rows[:, -1]


def test_random_hypotheses_give_statsmodels_test_of_their_matrix():
    rng = np.random.default_rng(0)
    ols = sm.OLS(rng.normal(size=80), rng.normal(size=(80, len(NAMES)))).fit()
    for _ in range(2000 if os.environ.get("CALME_ALL_CASES") else 300):
        written, matrix, target = random_hypothesis(rng)
        test = wald_test(written, NAMES, ols.params, ols.cov_params(), ols.df_resid)
        expected = ols.f_test((matrix, target))
        assert test.df == len(matrix), written
        assert test.statistic == pytest.approx(expected.fvalue), written
        assert test.p_value == pytest.approx(expected.pvalue), written


def test_any_damaged_hypothesis_gives_a_test_or_a_calme_error():
    rng, read = np.random.default_rng(0), 0
    pieces = [*"=+-*/()[],;`'<^. 02ex\n", "", "**", "1e999", "None"]
    for _ in range(500):
        text = random_hypothesis(rng)[0]
        text = text if isinstance(text, str) else text[0]
        at = rng.integers(len(text) + 1)
        text = text[:at] + rng.choice(pieces) + text[at + rng.integers(3) :]
        with contextlib.suppress(calme.FormulaError):
            test = wald_test(text, NAMES, np.ones(len(NAMES)), np.eye(len(NAMES)), None)
            assert 0 <= test.p_value <= 1
            read += 1
    assert 20 < read < 400
