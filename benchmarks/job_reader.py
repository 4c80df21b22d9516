"""`read_table` on clean CSV files of a million rows, beside `pandas.read_csv`.

`memory()` gives a table of its own: the peak of a fresh process that reads each file.
"""

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from timing import Comparison, best_time

import calme

_FOLDER = tempfile.TemporaryDirectory()
#: Linux only. ru_maxrss would start from the peak of the parent.
_PEAKS = """
import re, sys, calme, pandas
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
before = peak()
{reader}(sys.argv[1])
print(before, peak())
"""


def _visits(rows):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(rows) // 5,
            "visit": np.arange(rows) % 5,
            "arm": rng.choice(["placebo", "low", "high"], rows),
            "x": rng.normal(5, 1, rows),
            "y": rng.normal(100, 15, rows),
            "u": np.where(rng.random(rows) < 0.05, np.nan, rng.random(rows)),
        }
    )


def _with_text_ids(table):
    return table.round(2).assign(id=table["id"].map("P{:06}".format))


KINDS = {
    "17 digits": lambda table: table,
    "2 decimals": lambda table: table.round(2),
    "2 decimals and text ids": _with_text_ids,
}


@cache
def _file(kind, rows=1_000_000):
    path = Path(_FOLDER.name, f"{kind} {rows}.csv")
    KINDS[kind](_visits(rows)).to_csv(path, index=False)
    return path


def comparisons():
    return [
        Comparison(
            f"read_table, a million rows, {kind}",
            best_time(lambda kind=kind: calme.read_table(_file(kind))),
            "pandas.read_csv",
            best_time(lambda kind=kind: pd.read_csv(_file(kind))),
            1 / 2.5,
        )
        for kind in KINDS
    ]


def _megabytes(reader, path):
    """The process's peak, and how much of that the reading added."""
    command = [sys.executable, "-c", _PEAKS.format(reader=reader), path]
    before, peak = map(int, subprocess.check_output(command).split())
    return peak / 1000, (peak - before) / 1000


def memory():
    rows = []
    for kind in KINDS if sys.platform == "linux" else []:
        ours = _megabytes("calme.read_table", _file(kind))
        theirs = _megabytes("pandas.read_csv", _file(kind))
        rows.append(
            {
                "A million rows": kind,
                "read_table: peak (added), MB": "{:.0f} ({:.0f})".format(*ours),
                "pandas.read_csv": "{:.0f} ({:.0f})".format(*theirs),
                "Ratio": f"{ours[0] / theirs[0]:.2f} ({ours[1] / theirs[1]:.2f})",
                "Target": "2 at most",
            }
        )
    return rows


def prepare(rows):
    path = _file("17 digits", rows)
    return lambda: calme.read_table(path)
