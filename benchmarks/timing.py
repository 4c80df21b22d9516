"""What the benchmark jobs share.

A job is a module with two functions. ``comparisons()`` times calme beside its peers.
``prepare(rows)`` makes data of about that many rows, and returns a function that fits
them, for the check that time and memory grow linearly.
"""

import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

#: Calls are repeated for this many seconds, to outlast a shared machine's slow spells.
_SPAN = 5


@dataclass(frozen=True)
class Comparison:
    job: str
    seconds: float
    peer: str
    peer_seconds: float | None  #: None when the peer is not installed
    target: float  #: the least speed-up wanted: the peer's time over calme's


def best_time(function, repeats=3, warm_up=True):
    """The shortest CPU time of at least ``repeats`` calls, after one to warm up."""
    if warm_up:
        function()
    times = []
    while len(times) < repeats or sum(times) < _SPAN:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def time_in_r(setup, timed, table, repeats=3):
    """The shortest CPU time of R code, which finds ``table`` as ``d``; None without R."""
    if shutil.which("Rscript") is None:
        return None
    script = f"""
        d <- read.csv(commandArgs(TRUE)[1])
        {setup}
        times <- c()
        while (length(times) < {repeats} || sum(times) < {_SPAN})
            times <- c(times, sum(system.time({{ {timed} }})[1:2]))
        cat("\\n", min(times))
    """
    with tempfile.TemporaryDirectory() as folder:
        code, data = Path(folder) / "job.R", Path(folder) / "data.csv"
        code.write_text(script)
        table.to_csv(data, index=False)
        run = subprocess.run(["Rscript", code, data], capture_output=True, text=True)
    if "there is no package" in run.stderr:
        return None
    if run.returncode:
        raise RuntimeError(run.stderr)
    return float(run.stdout.split()[-1])
