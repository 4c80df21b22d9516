"""What the vignettes share: writing a Markdown page, and running a simulation."""

import argparse
import contextlib
import inspect
import io
import itertools
import os
import textwrap
import warnings
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import pandas as pd
from tabulate import tabulate

import calme

plt.switch_backend("Agg")


class Page:
    """The page of the script that makes it. ``--quick`` and ``--out`` are its flags."""

    def __init__(self, script, title):
        parser = argparse.ArgumentParser(description=title)
        parser.add_argument("--quick", action="store_true", help="a few data sets only")
        parser.add_argument("--out", type=Path, default=Path(script).parent)
        parser.add_argument("--jobs", type=int, default=-1, help="processes to use")
        self._flags = parser.parse_args()
        self._name = Path(script).stem
        self._blocks = [f"# {title}"]
        self.text(f"*Written by [`{self._name}.py`]({self._name}.py).*")

    @property
    def quick(self):
        return self._flags.quick

    def runs(self, full):
        """The number of data sets or replicates: ``full``, or 3 in the quick mode."""
        return min(full, 3) if self.quick else full

    def text(self, markdown):
        self._blocks.append(textwrap.dedent(markdown).strip())

    @contextlib.contextmanager
    def code(self):
        """Run a ``with`` block, and show its source, its printing and its warnings."""
        caller = inspect.stack()[2]
        lines = (
            Path(caller.filename).read_text("utf-8").splitlines()[caller.lineno - 1 :]
        )
        margin = " " * (len(lines[0]) - len(lines[0].lstrip()) + 1)
        body = itertools.takewhile(lambda s: not s or s.startswith(margin), lines[1:])
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings():
            warnings.showwarning = _print_warning
            yield
        source = textwrap.dedent("\n".join(body)).strip()
        self._blocks.append(f"```python\n{source}\n```")
        if printed.getvalue():
            self._blocks.append(f"```text\n{printed.getvalue().rstrip()}\n```")

    def table(self, rows):
        """Show a list of dicts whose values are finished text."""
        self._blocks.append(tabulate(rows, "keys", "github", disable_numparse=True))

    def figure(self, figure, name, caption):
        path = Path("figures") / f"{self._name}_{name}.png"
        (self._flags.out / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self._flags.out / path, dpi=110, metadata={"Software": None})
        plt.close(figure)
        self._blocks += [f"![{caption}]({path.as_posix()})", f"*{caption}*"]

    def paper_data(self, name):
        """A data set that calme cannot ship; without it, None and a word on the page."""
        path = Path(os.environ.get("CALME_PAPER_DATA", "")) / f"{name}.csv"
        if path.is_file():
            return pd.read_csv(path)
        self.text(
            f"This part needs `{name}.csv` in the folder named by `CALME_PAPER_DATA`; "
            "see [the data's README](../data/README.md)."
        )
        return None

    def simulate(self, study, runs, **settings):
        """``study(seed, **settings)`` for seeds 0, 1, …; it returns a dict of numbers.

        The table has a row for each data set that could be fitted. The work goes
        through joblib, so it runs on a cluster under ``joblib.parallel_config``.
        """
        rows = joblib.Parallel(self._flags.jobs)(
            joblib.delayed(_attempt)(study, seed, settings)
            for seed in range(self.runs(runs))
        )
        return pd.DataFrame([row for row in rows if row is not None])

    def write(self):
        self._flags.out.mkdir(parents=True, exist_ok=True)
        path = self._flags.out / f"{self._name}.md"
        path.write_text("\n\n".join(self._blocks) + "\n", "utf-8")
        print(f"Wrote {path}")


def mean_with_error(values, digits=3):
    """``0.951 ± 0.007``: a mean and its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ± {values.astype(float).sem():.{digits}f}"


def _attempt(study, seed, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calme.CalmeWarning)
        try:
            return study(seed, **settings)
        except (calme.ConvergenceError, calme.DataError):
            return None


def _print_warning(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", 88))
