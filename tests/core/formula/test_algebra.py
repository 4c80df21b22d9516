"""The order of terms, and of the variables in each, is formulaic's."""

import random

from formulaic import Formula

from calme import FormulaError
from calme._core.formula.scope import Scope
from calme._core.formula.terms import expand_terms
from calme._core.messages import Notes


def test_random_terms_expand_in_formulaics_order():
    rng, compared = random.Random(0), 0

    def terms(leaves):
        if leaves == 1:
            return rng.choice("abcde")
        left = rng.randrange(1, leaves)
        operator = rng.choice([" + ", " + ", " - ", " * ", ":", " / ", " %in% "])
        text = terms(left) + operator + terms(leaves - left)
        power = ["({})^2", "({})**3"] * (operator == " + ")
        return rng.choice(["{}", "{}", "({})", *power]).format(text)

    for _ in range(400):
        text = terms(rng.randint(2, 6))
        try:
            own = expand_terms(text, Scope("abcde", Notes().quiet_copy()))
        except FormulaError:
            assert " - " in text  # it emptied a bracket
            continue
        labels = [":".join(e.label for e in product) for product in own.products]
        assert ["1", *labels] == [str(term) for term in Formula(text)], text
        compared += 1
    assert compared > 350
