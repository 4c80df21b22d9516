import pytest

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
