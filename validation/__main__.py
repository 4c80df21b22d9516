"""Run the trials, store their figures, and write docs/validation.md.

The exit status is 1 if a trial does not end as it must.
"""

import argparse
import importlib
import json
import pkgutil
import sys
from pathlib import Path

import joblib
from tqdm.auto import tqdm

from validation import page, suites
from validation.figures import departures, faults, summarise

FOLDER = Path(__file__).parent
SUITES = [module.name for module in pkgutil.iter_modules(suites.__path__)]
_QUICK_SETS = 2


def arguments():
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    add("--only", default="", help="the trials whose names hold this text")
    add("--sets", type=int, help="try this many data sets, and store nothing")
    add("--quick", action="store_true", help="check a few against the stored figures")
    add("--missing", action="store_true", help="skip the trials that have figures")
    add("--no-page", action="store_true", help="leave docs/validation.md as it is")
    add("--jobs", type=int, default=-1, help="processes; by default all cores")
    return parser.parse_args()


def load(name):
    """A suite's module, and its stored figures by trial."""
    suite = importlib.import_module(f"validation.suites.{name}")
    path = FOLDER / "results" / f"{name}.json"
    stored = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return suite, {t.name: stored[t.name] for t in suite.TRIALS if t.name in stored}


def store(name, stored):
    lines = [f"{json.dumps(key)}: {json.dumps(row)}" for key, row in stored.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    (FOLDER / "results").mkdir(exist_ok=True)
    (FOLDER / "results" / f"{name}.json").write_text(text, "utf-8")


def run_suite(name, options, parallel):
    """Run the chosen trials of one suite, and return what is wrong."""
    suite, stored = load(name)
    trials = [
        trial
        for trial in suite.TRIALS
        if options.only in trial.name and not (options.missing and trial.name in stored)
    ]
    measured, wrong = {}, []
    for trial in tqdm(trials, desc=name, disable=None, leave=False):
        sets = _QUICK_SETS if options.quick else options.sets or trial.sets
        outcomes = parallel(joblib.delayed(trial.run)(k) for k in range(sets))
        figures = measured[trial.name] = summarise(outcomes)
        if not options.quick:
            found = faults(trial, figures)
        elif known := stored.get(trial.name):
            found = faults(trial, known) + departures(figures, known)
        else:
            found = ["it has no stored figures"]
        wrong += [f"{name}, {trial.name}: {fault}" for fault in found]
        if not (options.quick or options.sets):
            stored[trial.name] = figures
            store(name, stored)
    if trials and not options.quick:
        print(page.table(trials, measured), end="\n\n", flush=True)
    return wrong


def main():
    options = arguments()
    with joblib.Parallel(n_jobs=options.jobs) as parallel:
        wrong = [
            fault
            for name in options.suites or SUITES
            for fault in run_suite(name, options, parallel)
        ]
    if not (options.quick or options.sets or options.no_page):
        text = page.page([load(name) for name in SUITES])
        (FOLDER.parent / "docs" / "validation.md").write_text(text, "utf-8")
    print("\n".join(wrong) or "Every trial ends as it must.")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
