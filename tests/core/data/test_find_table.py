"""Headers, rows of units, and rows of summaries."""

import numpy as np
import pandas as pd
import pytest

import calme

BODY = "S2,south,2.5\nS3,south,3.5\nS4,north,1.5\n"


@pytest.mark.parametrize(
    "header", [",site,conc", "id,,conc", "id,conc,conc", "id,site,NA"]
)
@pytest.mark.parametrize(
    "first", ["S1,north,<0.1", "S1,east,pending", "pool,north,n.d."]
)
def test_a_first_row_of_text_is_data(write, header, first):
    table = calme.read_table(write(f"{header}\n{first}\n{BODY}"))
    assert table.iloc[0].tolist() == first.split(",")
    assert len(table) == 4


@pytest.mark.parametrize(
    "text",
    [
        "Exported by,Ann\n\narm,y\na,1\nb,2\na,3\n",
        "Group,\narm,y\na,1\nb,2\na,3\n",
        "arm,y\n\na,1\nb,2\na,3\n",
    ],
)
def test_the_header_of_a_narrow_table(write, text):
    assert calme.read_table(write(text)).to_dict("list") == {
        "arm": [*"aba"],
        "y": [1, 2, 3],
    }


def test_a_name_may_also_be_a_value(write):
    text = "Subject,,Result\nid,treatment,y\nS1,treatment,1\nS2,control,2\n"
    assert list(calme.read_table(write(text))) == ["id", "treatment", "y"]


def test_a_header_that_looks_like_data_gets_a_warning(write):
    path = write("S1,north,0.5\n" + BODY)
    with pytest.warns(calme.CalmeWarning, match="looks like data.*header_row=1"):
        calme.read_table(path)
    assert len(calme.read_table(path, header_row=1)) == 3


@pytest.mark.parametrize("units", [",,mg/l", "-,-,(ppm)", "code,name,%", ",,kg"])
def test_a_row_of_units_is_left_out(write, units):
    with pytest.warns(calme.CalmeWarning, match="left out row 2, which held units"):
        table = calme.read_table(write(f"id,site,conc\n{units}\n{BODY}"))
    assert table["conc"].tolist() == [2.5, 3.5, 1.5]


def test_a_second_header_gets_a_warning(write):
    with pytest.warns(calme.CalmeWarning, match="skip_rows=2.*header_row=2"):
        calme.read_table(write(f"q1,q2,q3\nWho,Where,How much\n{BODY}"))


def test_the_headers_of_joined_files_are_left_out(write):
    with pytest.warns(calme.CalmeWarning, match="left out row 5, which repeated"):
        table = calme.read_table(write(f"id,site,conc\n{BODY}" * 2))
    assert table["conc"].tolist() == [2.5, 3.5, 1.5] * 2


def test_a_fit_notes_what_was_left_out(write):
    text = f"Wells\nin May\nid,site,conc\n{BODY}Total,,7.5\n\nFrom the lab\n"
    with pytest.warns(calme.CalmeWarning) as caught:
        fit = calme.fit("conc ~ site", write(text))
    (warning,) = caught
    assert list(fit.notes)[:3] == [
        "In 'data.csv', left out rows 1 to 2, above the header.",
        "In 'data.csv', left out row 9, below the data.",
        str(warning.message),
    ]
    assert (fit.nobs, warning.filename) == (3, __file__)


def subjects(seed=0, ids=range(1, 21)):
    rng = np.random.default_rng(seed)
    values = {"x": rng.normal(50, 5, 20).round(1), "y": rng.normal(100, 9, 20).round(1)}
    return pd.DataFrame({"id": ids, **values})


def line(label, values, digits=2):
    return ",".join([label, *(f"{value:.{digits}f}" for value in values)]) + "\n"


def read_without(path, rows):
    with pytest.warns(calme.CalmeWarning, match=f"left out {rows} "):
        return calme.read_table(path)


LABELS = {
    "Total": "sum", "GRAND TOTAL:": "sum", "Summe": "sum", "合計": "sum", "Overall": "mean",
    "Mean": "mean", "Avg.": "mean", "Mittelwert": "mean", "Mean of all": "mean",
    "Median": "median", "SD": "std", "Std. Dev.": "std", "S.E.M.": "sem", "Variance": "var",
    "min": "min", "Maximum": "max", "N": "count",
}  # fmt: skip
IDS = [
    range(1, 21),
    [f"P{k:02}" for k in range(20)],
    [c + "a" for c in "bcdfghjklmnpqrstvwxz"],
]


@pytest.mark.parametrize("label", LABELS)
def test_a_labelled_summary_is_left_out(write, label):
    for seed, ids in enumerate(IDS):
        table = subjects(seed, ids)
        summary = line(label, table[["x", "y"]].agg(LABELS[label]))
        path = write(table.to_csv(index=False) + summary)
        pd.testing.assert_frame_equal(read_without(path, "row 22"), table)


def test_a_block_of_summaries_goes_whole(write):
    table = subjects()
    block = (
        table[["x", "y"]].describe().to_csv(header=False) + "Skewness,0.1,0.2\n,3,4\n"
    )
    path = write(table.to_csv(index=False) + "\n" + block)
    pd.testing.assert_frame_equal(read_without(path, "rows 23 to 32"), table)


def test_a_summary_in_words(write):
    table = subjects()
    cells = [f"{c.mean():.1f} ({c.std():.1f})" for c in (table["x"], table["y"])]
    path = write(table.to_csv(index=False) + ",".join(["Mean (SD)", *cells]))
    pd.testing.assert_frame_equal(read_without(path, "row 22"), table)


def test_a_summary_at_the_top_or_in_another_column(write):
    table = subjects()
    header, rows = table.to_csv(index=False).split("\n", 1)
    path = write(f"{header}\n{line('Total', table[['x', 'y']].sum())}{rows}")
    pd.testing.assert_frame_equal(read_without(path, "row 2"), table)
    path = write(f"{header}\n{rows}{line(',Mean', [table['y'].mean()])}")
    pd.testing.assert_frame_equal(read_without(path, "row 22"), table)


@pytest.mark.parametrize("label", ["{} Total", "Subtotal"])
def test_subtotals_are_left_out(write, label):
    table, text = subjects(ids=np.repeat(["north", "south"], 10)), "id,x,y\n"
    for site, rows in table.groupby("id"):
        text += rows.to_csv(index=False, header=False)
        text += line(label.format(site), rows[["x", "y"]].sum())
    path = write(text + line("Grand Total", table[["x", "y"]].sum()))
    pd.testing.assert_frame_equal(read_without(path, "rows 12 and 23 to 24"), table)


def test_a_block_under_each_group_is_left_out(write):
    table, text = subjects(ids=np.repeat(["north", "south"], 10))[["id", "x"]], "id,x\n"
    for _, rows in table.groupby("id"):
        text += rows.to_csv(index=False, header=False)
        text += rows["x"].agg(["mean", "std", "max"]).to_csv(header=False)
    pd.testing.assert_frame_equal(
        read_without(write(text), "rows 12 to 14 and 25 to 27"), table
    )


def test_means_by_group_are_left_out(write):
    table = subjects().assign(arm=["drug", "placebo"] * 10)[["id", "arm", "x", "y"]]
    means = table.groupby("arm")[["x", "y"]].mean()
    text = "".join(line(f"Mean,{arm}", row) for arm, row in means.iterrows())
    path = write(table.to_csv(index=False) + text)
    pd.testing.assert_frame_equal(read_without(path, "rows 22 to 23"), table)


@pytest.mark.parametrize(
    "text",
    [
        "rating,score\nPoor,1\nGood,7\nGreat,9\nFair,2\nAverage,4\n",
        "rating,score\nAverage,3\nPoor,1\nGood,5\nAverage,3\nGood,4\nPoor,2\nAverage,3\n",
        "name,kg\nBo,12.5\nRex,30.1\nIda,8.2\nMax,21.4\n",
        "state,rate\nMN,1.5\nND,2.5\nIA,4.5\nSD,7.5\n",
        "id,visits\nT 1,2\nT 2,3\nN 1,2\nN 2,3\n",
        "#,%\n1,5\n2,7\n",
        "item,score\nQ1,1.5\nQ2,2\nQ3,2\n",
        "surgery,days\nTotal,5\nPartial,2\nPartial,3\nTotal,5\n",
        "stat,x\nmin,1\nmean,2\nmax,3\n",
        "dose,score\n1,3\n2,5\n1,4\nmax,5\n",
    ],
)
def test_a_label_alone_makes_no_summary(write, text):
    assert len(calme.read_table(write(text))) == text.count("\n") - 1


@pytest.mark.parametrize(
    "levels",
    ["Poor Average Good", "Total Partial", "ALL AML", "CR SD PD", "1 2 max", "N Y"],
)
def test_levels_that_are_also_labels_lose_no_rows(write, levels):
    rng = np.random.default_rng(0)
    for k in range(8):
        group = rng.permutation(levels.split() * rng.integers(2, 12))
        table = pd.DataFrame({"g": np.sort(group) if k % 2 else group})
        table[["score", "well"]] = rng.integers(0, [6, 2], (len(table), 2))
        assert len(calme.read_table(write(table.to_csv(index=False)))) == len(table)


def test_values_alone_make_no_summary(write):
    rng = np.random.default_rng(0)
    for _ in range(15):
        table = pd.DataFrame(rng.integers(-2, 3, (40, 20))).add_prefix("d")
        table.iloc[-1, :10] = table.iloc[:-1, :10].sum()
        pd.testing.assert_frame_equal(
            calme.read_table(write(table.to_csv(index=False))), table
        )


@pytest.mark.parametrize(
    "last", ["Total,17,3.5", "Mean,1,2", ",20,41.5", "Razem,20,41.5"]
)
def test_a_row_with_two_readings_and_no_id_stops_the_reader(write, last):
    path = write(f"id,x,y\n1,2,10\n2,4,10.5\n3,6,10\n4,8,11\n{last}\n")
    with pytest.raises(calme.DataError, match="skip_rows=6"):
        calme.read_table(path)
    assert len(calme.read_table(path, skip_rows=6)) == 4


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n2,10\n4,10.5\n6,10\n8,11\n20,41.5\n",
        "id,y\n1,10\n2,10.5\n3,10\n4,11\nSD,7\nMin,3\n",
        "id,y\na,10\nb,10.5\nc,10\nd,11\nTotal,7\n",
        "rating,score\nPoor,1\nFair,2\nGood,4\nGreat,5\nAverage,3\n",
    ],
)
def test_another_row_with_two_readings_is_kept_with_a_warning(write, text):
    with pytest.warns(calme.CalmeWarning, match="read as data.*skip_rows=6"):
        assert len(calme.read_table(write(text))) == text.count("\n") - 1
