"""The data of tests/reference/members.R, and its values."""

import numpy as np
import pytest

import calme


@pytest.fixture(scope="session")
def r(reference):
    return reference("members.json")


@pytest.fixture(scope="session")
def pbc():
    data = calme.datasets.load("pbcseq")
    return data.assign(
        sex=np.where(data.female == 1, "f", "m"),
        fate=np.array(["alive", "transplant", "dead"])[data.status],
        period=np.array(["a", "b", "c"])[1 * (data.years > 1) + (data.years > 4)],
        old=data.age > 50,
        w=1 + data.id % 3 + data.day % 2 / 2,
        visits=data.groupby("id").id.transform("size"),
    )


@pytest.fixture(scope="session")
def few(pbc):
    """The visits of 78 patients."""
    return pbc[pbc.id % 4 == 1]


@pytest.fixture(scope="session")
def first(pbc):
    """Each patient's first visit."""
    return pbc[pbc.day == 0]


@pytest.fixture(scope="session")
def holed(pbc):
    """A fit with an empty cell."""
    empty = (pbc.fate == "transplant") & (pbc.period == "c")
    with pytest.warns(calme.CalmeWarning, match="transplant"):
        return calme.lme(
            "albumin ~ fate * period + sex + (1 | id)", pbc[(pbc.id <= 150) & ~empty]
        )
