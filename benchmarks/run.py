"""Print every speed ratio, the growth of time and memory, and the gain of two workers.

python benchmarks/run.py [lm glm cox lme vcm joint_glm joint_cox gplmm reader workers]

The peers are statsmodels, pandas, the packages of the benchmark extra, and R with lme4,
nlme, mgcv and survival. One that is not installed is skipped.
"""

import os

# One thread each. This must come before NumPy loads, and child processes inherit it.
os.environ.update(
    {f"{n}_NUM_THREADS": "1" for n in ("OMP", "OPENBLAS", "MKL", "RAYON")}
)

import importlib
import multiprocessing
import resource
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tabulate import tabulate
from timing import best_time

import calme

sys.path.append(str(Path(__file__).parents[1]))  # the jobs use the trials' designs

MODELS = ["lm", "glm", "cox", "lme", "vcm", "joint_glm", "joint_cox", "gplmm", "reader"]
SIZES = (100_000, 1_000_000)


def job(model):
    return importlib.import_module(f"job_{model}")


def speed(models):
    rows = []
    for c in (
        comparison for model in models for comparison in job(model).comparisons()
    ):
        row = {"Job": c.job, "calme, s": f"{c.seconds:.3g}", "Peer": c.peer}
        if c.peer_seconds is None:
            rows.append({**row, "Peer, s": "not installed"})
            continue
        ratio = c.peer_seconds / c.seconds
        target = f"{c.target:.2g}" + ("" if ratio >= c.target else " (missed)")
        rows.append(
            {
                **row,
                "Peer, s": f"{c.peer_seconds:.3g}",
                "Speed-up": f"{ratio:.2f}",
                "Target": target,
            }
        )
    return rows


def measure(model, rows):
    """CPU seconds, bytes that the fit allocates, and the whole process's peak bytes."""
    warnings.simplefilter("ignore", calme.CalmeWarning)
    fit = job(model).prepare(rows)
    tracemalloc.start()
    fit()
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = best_time(fit, repeats=2, warm_up=False)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, allocated, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def growth(models):
    rows = []
    fresh = {
        "mp_context": multiprocessing.get_context("spawn"),
        "max_tasks_per_child": 1,
    }
    for model in models:
        with ProcessPoolExecutor(1, **fresh) as pool:
            small, large = pool.map(measure, [model] * 2, SIZES)
        rows.append(
            {
                "Model": model,
                "A million rows, s": f"{large[0]:.3g}",
                "Process peak, GB": f"{large[2] / 1e9:.2f}",
                "Time over 100,000 rows": f"{large[0] / small[0]:.1f}",
                "Memory over 100,000 rows": f"{large[1] / small[1]:.1f}",
            }
        )
    return rows


def workers():
    """Wall time, with the start of the worker processes included."""
    data, rows = calme.simulate.mixed(2000), []
    for n_jobs in (1, 2):
        start = time.perf_counter()
        calme.lme(
            "y ~ x + w + (x | id) | u",
            data,
            undistorted="w",
            n_boot=3000,
            n_jobs=n_jobs,
            progress=False,
        )
        seconds = time.perf_counter() - start
        rows.append(
            {
                "Job": "lme, 2,000 subjects, 3,000 replicates",
                "n_jobs": n_jobs,
                "Wall time, s": f"{seconds:.1f}",
            }
        )
    return rows


def show(rows):
    print(
        tabulate(rows, "keys", "github", disable_numparse=True), end="\n\n", flush=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", calme.CalmeWarning)
    chosen = sys.argv[1:] or [*MODELS, "workers"]
    models = [model for model in MODELS if model in chosen]
    # Memory first: a child process starts with its parent's peak as its own.
    show(growth(models))
    show(speed(models))
    if "reader" in chosen:
        show(job("reader").memory())
    if "workers" in chosen:
        show(workers())
