import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng, rows = np.random.default_rng(0), 60
    table = pd.DataFrame(
        {
            "x": rng.uniform(1, 3, rows),
            "z": rng.uniform(1, 3, rows),
            "k": rng.integers(1, 5, rows),
            "g": rng.choice(["a", "b", "c"], rows),
            "b": rng.random(rows) < 0.5,
            "id": np.repeat(np.arange(12), 5),
        }
    )
    subject = rng.normal(size=12)[table["id"]]
    return table.assign(y=10 + table["x"] + subject + rng.normal(size=rows))
