"""Lay the trials' figures out as docs/validation.md."""

from tabulate import tabulate

from validation.figures import faults, share_error

INTRODUCTION = """\
# Validation

Each row fits a default to many simulated studies whose truth is known. Most designs break
one of the model's assumptions, as real studies do. `python -m validation` runs them and
writes this page; the designs are in `validation/suites/`.

- **Bias** and **RMSE** are percentages of the true value, and a negative bias is towards
  zero. Where the truth is zero they are in the coefficient's own units.
- **Coverage** is that of 95% intervals. Where the truth is zero, it is the **size** of the
  5% test that is shown.
- **Warn** and **Refuse** are percentages of the data sets. Monte Carlo errors follow ±.
- Targets in italics are other methods, for comparison.

| Ending | Means, to within two Monte Carlo errors |
|---|---|
| holds | Bias is within 5%, coverage is 92 to 98%, and at most 5% of fits warn or refuse |
| warns | Fits warn or refuse, and at most 8% are silent and miss the truth |
| shortfall | Neither, for the reason under the table |
"""


def page(suites):
    """``suites`` holds, for each, its module and the stored figures by trial."""
    return "\n".join([INTRODUCTION, *(section(*suite) for suite in suites)])


def section(suite, stored):
    """A suite's docstring gives its title, and then the model's assumptions."""
    title, _, text = suite.__doc__.strip().partition("\n")
    trials = [trial for trial in suite.TRIALS if trial.name in stored]
    reasons = [f"- **{t.name}.** {t.reason}" for t in trials if t.reason]
    parts = [f"## {title.rstrip('.')}", text.strip(), table(trials, stored)]
    return "\n\n".join(filter(None, [*parts, "\n".join(reasons)])) + "\n"


def table(trials, stored):
    header = ["Design", "Sets", "Warn", "Refuse", "Ending"]
    header += ["Target", "Bias", "RMSE", "Coverage"]
    rows = [row for trial in trials for row in _rows(trial, stored[trial.name])]
    cells = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    text = tabulate(cells, header, "github", disable_numparse=True)
    return "\n".join(" ".join(line.split()) for line in text.splitlines())


def _rows(trial, figures):
    sets, found = figures["sets"], faults(trial, figures)
    lead = [
        trial.name,
        str(sets),
        *(
            _percent(figures[key], share_error(figures[key], sets))
            for key in ("warned", "refused")
        ),
        f"**FAILS**: {'; '.join(found)}" if found else trial.expect,
    ]
    targets = [_cells(*target) for target in figures["targets"].items()] or [[""] * 4]
    return [(lead if k == 0 else [""] * 5) + cells for k, cells in enumerate(targets)]


def _cells(name, target):
    show = _percent if target["is_relative"] else _plain
    coverage = _percent(target["coverage"], target["coverage_error"])
    if target["is_null"] and coverage:
        coverage = "size " + _percent(1 - target["coverage"], target["coverage_error"])
    return [
        f"`{name}`" if target["judged"] else f"*`{name}`*",
        show(target["bias"], target["bias_error"]),
        show(target["rmse"], target["rmse_error"]),
        coverage,
    ]


def _percent(value, error):
    if value is None:
        return ""
    return f"{100 * value:z.1f}±{100 * error:.1f}" if error else f"{100 * value:z.0f}"


def _plain(value, error):
    return "" if value is None else f"{value:z.3f}±{error or 0:.3f}"
