"""Run the examples in the README and the manual, and follow their links."""

import re
import shlex
from pathlib import Path

import pytest

from calme._cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\s*^```text\n(.*?)^```)?", re.M | re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")

pytestmark = pytest.mark.stored_draws


def assert_prints(printed, shown):
    """The same words, and numbers that may round differently on another platform."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(
        NUMBER.findall(printed), NUMBER.findall(shown), strict=True
    ):
        decimals = len(theirs.partition(".")[2])
        last_digit = 1.01 * 10**-decimals if decimals else 0
        assert float(ours) == pytest.approx(float(theirs), rel=2e-4, abs=last_digit)


def name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=name
)
def test_examples_run_and_print_what_the_page_shows(
    page, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert_prints(printed, shown)


def test_the_readme_command_prints_the_readme_summary(capsys):
    readme = (ROOT / "README.md").read_text("utf-8")
    command = re.search(r"\.venv/bin/calme (.*)", readme)[1]
    assert not main(shlex.split(command))
    assert_prints(capsys.readouterr().out, EXAMPLE.search(readme)[2])


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "vignettes").glob("*.md"))], ids=name
)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [t for t in targets if not (page.parent / t).exists()] == []


def test_the_readme_counts_the_trials_as_the_validation_page_has_them():
    trials = (ROOT / "docs" / "validation.md").read_text("utf-8")
    counts = [
        len(re.findall(rf"\d \| {ending} \|", trials))
        for ending in ("holds", "warns", "shortfall")
    ]
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    said = re.search(
        r"(\d+) simulated designs.*?In (\d+), .*?In (\d+), fits warn.*?other (\d+)",
        readme,
    )
    assert [int(n) for n in said.groups()] == [sum(counts), *counts]
