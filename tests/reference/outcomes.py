"""The tables that outcomes.R fits its models to."""

import numpy as np

from calme import datasets


def nhanes():
    table = datasets.load("nhanes").dropna(subset="bmi")
    count, visits = np.round(table.mbzp / 5), 1 + table.id % 4
    return table.assign(
        obese=1 * (table.bmi >= 30),
        stratum=table.id % 15,
        psu=table.id // 15 % 3,
        count=count,
        visits=visits,
        hits=np.minimum(count, visits),
    )


def first_visits():
    table = datasets.load("pbcseq").query("day == 0")
    return table.assign(
        year=np.ceil(table.futime / 365),
        w=1 + table.id % 3,
        centre=table.id % 20,
        block=table.id % 2,
    )


def intervals():
    table = datasets.load("pbcseq")
    following = table.groupby("id").day.shift(-1)
    return table.assign(
        died=table.dead * following.isna(), stop=following.fillna(table.futime)
    )
