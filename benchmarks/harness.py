"""Timing, peak memory and calls to R."""

import multiprocessing
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np


class Beside(StrEnum):
    """What a time is set beside. The manual has a table for each."""

    PEER = "peer"  # other software on the same data
    TENTH = "tenth"  # wsurv on a tenth of the data
    OTHER_JOB = "other_job"  # another job of wsurv's on the same data


@dataclass(frozen=True)
class Row:
    """One measurement, in seconds ("s") or "GB", and any figure `peer` to set beside it.

    For memory, that figure is the size of the data frame, and `wsurv` is what the job adds to it.
    """

    case: str
    unit: str
    wsurv: float
    peer: float | None = None
    peer_name: str = ""
    beside: Beside = Beside.PEER


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median wall time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def fresh(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Run `function` in a new process. Return its answer and the process's peak memory in GB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def quickest(
    rounds: int, **cases: Callable[[], float]
) -> tuple[dict[str, float], dict[str, float]]:
    """Time the `cases` in turn, for several `rounds`. Return each one's least time and most memory.

    Other load on the machine only ever adds time, and may last as long as one case does.
    """
    found = [{name: fresh(case) for name, case in cases.items()} for _ in range(rounds)]
    times = {name: min(x[name][0] for x in found) for name in cases}
    return times, {name: max(x[name][1] for x in found) for name in cases}


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answer = function(*args)
    return answer, peak_memory()


def peak_memory() -> float:
    """Return the most memory that this process has held so far, in GB."""
    # macOS counts bytes, and Linux kibibytes.
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def r_seconds(job: str, repeats: int, **arrays: Any) -> float:
    """Return the median time of a job of peers.R. Reading `arrays` is not part of it."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.asarray(values, dtype=float).ravel(order="F").tofile(Path(folder, name))
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", str(script), job, str(repeats)]
        return float(subprocess.check_output(command, cwd=folder, text=True))
