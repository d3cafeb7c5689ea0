"""Millions of rows, with 20 covariates and no two times alike."""

import functools
import os
import time
from collections.abc import Iterator

import pandas as pd

from benchmarks import cohorts
from benchmarks.harness import Row, fresh, peak_memory, quickest, seconds
from benchmarks.main_job import incidence_job, main_job

# The sizes of first calls in each round, in millions, and the seconds of rest before each.
SIZES, ROUNDS, REST = (1, 1, 1, 10), 3, 10


def _seconds(millions: float, repeats: int) -> float:
    data = cohorts.continuous(round(millions * cohorts.MILLION))
    return seconds(functools.partial(main_job, data), repeats)


def _one_call(millions: int) -> dict[str, float]:
    """Measure the time, the part of it spent outside the system, and the memory that it adds."""
    libraries = peak_memory()
    data = cohorts.continuous(millions * cohorts.MILLION)
    frame, before = data.memory_usage().sum() / 1e9, os.times().user
    wall = seconds(functools.partial(main_job, data))
    added = peak_memory() - libraries - frame
    return {"wall": wall, "user": os.times().user - before, "added": added, "frame": frame}


def _first_calls() -> pd.DataFrame:
    """Return the figures of `_one_call`, each from a new process, with the size as index.

    Memory that another process has just freed comes far cheaper than the rest, and there may be
    enough of it for the small job but not for the large. So each waits for the machine to settle.
    """
    calls = []
    for millions in SIZES * ROUNDS:
        time.sleep(REST * cohorts.MILLION / 1e6)
        calls.append(fresh(_one_call, millions)[0])
    return pd.DataFrame(calls, SIZES * ROUNDS)


def _two_causes(late: bool) -> None:
    data = cohorts.with_two_causes(cohorts.continuous(cohorts.MILLION))
    data = cohorts.with_entry(data) if late else data
    incidence_job(data)


def measure() -> Iterator[Row]:
    case = "Main job, n=1,000,000, 20 covariates, distinct times"
    times, memory = quickest(
        3, tenth=functools.partial(_seconds, 0.1, 5), million=functools.partial(_seconds, 1, 3)
    )
    yield Row(case, "s", times["million"], 15, times["tenth"], "wsurv at n=100,000")
    yield Row(case, "GB", memory["million"], 2)

    calls = _first_calls()
    one, ten = calls.loc[1].mean(), calls.loc[10].mean()
    case, beside = "The same at n=10,000,000", "a first call at n=1,000,000"
    yield Row(case, "s", ten["wall"], 12, one["wall"], beside)
    yield Row(f"{case}, less system time", "s", ten["user"], None, one["user"], beside)
    yield Row(case, "s", ten["wall"], 12, times["million"], "a repeated call at n=1,000,000")
    added = calls.loc[10, "added"].max()
    yield Row("What it adds at n=10,000,000", "GB", added, 3, ten["frame"], "the data frame")

    case = "Incidence of two causes, n=1,000,000, 20 covariates, distinct times"
    yield Row(case, "GB", fresh(_two_causes, False)[1], 2)
    yield Row("The same with delayed entry", "GB", fresh(_two_causes, True)[1], 2)
