"""The package as a whole: its names, its imports, its data, and `fit`."""

import ast
import inspect
import subprocess
import sys
import typing
from collections import Counter
from pathlib import Path

import pytest
import statsmodels.api as sm

import calme
from calme._dispatch import MODELS

ROOT = Path(calme.__file__).parent
CORRECTIONS = ["_distortion", "_calibration", "_trajectories"]
#: Inside the core, a package may import from itself and from those before it.
CORE = [
    "numerics", "families", "data", "formula", "design", "inference", "outcomes",
    "report", "results",
]  # fmt: skip


def test_importing_loads_no_slow_library():
    code = "import sys, calme; print({'statsmodels', 'matplotlib'} & set(sys.modules))"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT.parent, capture_output=True, text=True
    )
    assert run.stdout.strip() == "set()"


def imports(folder):
    """Each file under ``folder``, with each dotted name that it imports."""
    paths = list(folder.rglob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                origin = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path, (origin + alias.name).split(".")


@pytest.mark.parametrize(
    ("folder", "lower"),
    [
        ("_core", []),
        *((correction, ["_core"]) for correction in CORRECTIONS),
        *((f"_{model}", ["_core", *CORRECTIONS]) for model in MODELS),
    ],
)
def test_a_folder_imports_only_from_lower_tiers(folder, lower):
    for path, name in imports(ROOT / folder):
        if name[0] == "calme":
            assert name[1:2] in [[allowed] for allowed in (folder, *lower)], path


@pytest.mark.parametrize("package", CORE)
def test_the_core_follows_the_flow_of_data(package):
    for path, name in imports(ROOT / "_core" / package):
        if name[:2] == ["calme", "_core"]:
            assert name[2] not in CORE[CORE.index(package) + 1 :], path


def test_one_module_knows_formulaic():
    users = {path.name for path, name in imports(ROOT) if name[0] == "formulaic"}
    assert users == {"formulaic_adapter.py"}


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name
        for path in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, uses in names.items() if uses > 1] == []


@pytest.mark.parametrize("model", MODELS)
def test_a_model_returns_a_public_class(model):
    returned = typing.get_type_hints(MODELS[model])["return"]
    for kind in typing.get_args(returned) or [returned]:
        assert getattr(calme.results, kind.__name__) is kind
        assert kind in typing.get_args(typing.get_type_hints(calme.fit)["return"])


@pytest.mark.parametrize("model", MODELS)
def test_a_model_has_one_name_and_the_same_files(model):
    for name in ("api", "fitting", "results"):
        assert (ROOT / f"_{model}" / f"{name}.py").is_file()
    assert (Path(__file__).parent / model).is_dir()
    assert (Path(__file__).parents[1] / "docs" / f"{model}.md").is_file()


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
        ("nhanes", 3390),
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
