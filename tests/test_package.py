"""The package as a whole: its names, its imports, its data, and `fit`."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import statsmodels.api as sm

import calme

#: A layer may import from itself and from those before it.
LAYERS = [
    "_numerics",
    "_data",
    "_design",
    "_estimators",
    "_inference",
    "_report",
    "_results",
    "_models",
]
ROOT = Path(calme.__file__).parent


def test_importing_loads_no_slow_library():
    code = "import sys, calme; print({'statsmodels', 'matplotlib'} & set(sys.modules))"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT.parent, capture_output=True, text=True
    )
    assert run.stdout.strip() == "set()"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_follow_the_flow_of_data(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("calme."):
                assert node.module.split(".")[1] not in later, path


@pytest.mark.parametrize("module", [calme, calme.datasets, calme.simulate])
def test_public_names_are_listed_and_have_examples(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(
        module.__all__
    )
    for name in module.__all__:
        member = getattr(module, name)
        assert inspect.ismodule(member) or ">>>" in member.__doc__, name


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("diabetes", 442),
        ("dietox", 861),
        ("indonesia", 1200),
        ("pbcseq", 1945),
        ("ricefarms", 1026),
    ],
)
def test_bundled_data(name, rows):
    table = calme.datasets.load(name)
    assert len(table) == rows
    assert table.attrs["credit"]


@pytest.mark.parametrize(
    ("options", "title"),
    [
        ({}, "Linear regression"),
        ({"family": "gaussian", "random": None}, "Linear regression"),
        (
            {"family": sm.families.Gaussian(), "random": "~ 1 | id"},
            "Linear mixed model",
        ),
    ],
)
def test_fit_picks_the_model(options, title):
    fit = calme.fit("weight ~ week", calme.datasets.load("dietox"), **options)
    assert str(fit.summary()).splitlines()[0] == title
