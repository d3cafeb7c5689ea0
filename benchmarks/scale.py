"""Millions of rows, with 20 covariates and no two times alike."""

import functools
import os
from collections.abc import Iterator

from benchmarks import cohorts
from benchmarks.harness import Beside, Row, fresh, peak_memory, seconds
from benchmarks.main_job import incidence_job, main_job


def _main_job(millions: float, repeats: int) -> dict[str, float]:
    """Measure a call's wall time, its time outside the system, and the memory that it adds."""
    libraries = peak_memory()
    data = cohorts.continuous(round(millions * cohorts.MILLION))
    frame, before = data.memory_usage().sum() / 1e9, os.times().user
    wall = seconds(functools.partial(main_job, data), repeats)
    user = (os.times().user - before) / repeats
    return {"wall": wall, "user": user, "added": peak_memory() - libraries - frame, "frame": frame}


def _two_causes(late: bool) -> None:
    data = cohorts.with_two_causes(cohorts.continuous(cohorts.MILLION))
    data = cohorts.with_entry(data) if late else data
    incidence_job(data)


def measure() -> Iterator[Row]:
    case = "Main job, n=1,000,000, 20 covariates, distinct times"
    tenth = fresh(_main_job, 0.1, 3)[0]
    one, memory = fresh(_main_job, 1, 3)
    yield Row(case, "s", one["wall"], tenth["wall"], "wsurv at n=100,000", Beside.TENTH)
    yield Row(case, "GB", memory)

    ten = fresh(_main_job, 10, 1)[0]
    case, beside = "The same at n=10,000,000", "wsurv at n=1,000,000"
    yield Row(case, "s", ten["wall"], one["wall"], beside, Beside.TENTH)
    yield Row(f"{case}, less system time", "s", ten["user"], one["user"], beside, Beside.TENTH)
    yield Row("Main job, n=10,000,000", "GB", ten["added"], ten["frame"], "the data frame")

    case = "Incidence of two causes, n=1,000,000, 20 covariates, distinct times"
    yield Row(case, "GB", fresh(_two_causes, False)[1])
    yield Row("The same with delayed entry", "GB", fresh(_two_causes, True)[1])
