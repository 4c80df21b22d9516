import json
import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds",
        type=int,
        default=0,
        help="add this to every seed, to find the tests that hold only for their own",
    )


def pytest_configure(config):
    shift, unshifted = config.getoption("--shift-seeds"), np.random.default_rng

    def shifted(seed=None):
        return unshifted(seed + shift if isinstance(seed, int) else seed)

    if shift:
        np.random.default_rng = shifted


def pytest_runtest_setup(item):
    if item.config.getoption("--shift-seeds") and item.get_closest_marker(
        "stored_draws"
    ):
        pytest.skip("its expected values belong to particular random numbers")


@pytest.fixture(scope="session")
def paper_data():
    """Read a data set that cannot be shipped, or skip the test."""

    def read(name):
        path = Path(os.environ.get("CALME_PAPER_DATA", "")) / f"{name}.csv"
        if not path.is_file():
            pytest.skip(f"needs {name}.csv in the folder named by CALME_PAPER_DATA")
        return pd.read_csv(path)

    return read


@pytest.fixture(scope="session")
def reference():
    """Read what an R script in tests/reference stored: a .json or a .csv file."""

    def read(name):
        path = Path(__file__).parent / "reference" / name
        return (
            pd.read_csv(path) if path.suffix == ".csv" else json.loads(path.read_text())
        )

    return read


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
