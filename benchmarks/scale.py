"""Millions of rows, with 20 covariates and no two times alike."""

import functools
from collections.abc import Iterator

from benchmarks import cohorts
from benchmarks.harness import Row, fresh, peak_memory, seconds
from benchmarks.main_job import incidence_job, main_job


def _main_job(millions: float, repeats: int) -> tuple[float, float, float]:
    """Return the time, the memory that the job adds to the process, and that of the frame."""
    libraries = peak_memory()
    data = cohorts.continuous(round(millions * cohorts.MILLION))
    frame = data.memory_usage().sum() / 1e9
    time = seconds(functools.partial(main_job, data), repeats)
    return time, peak_memory() - libraries - frame, frame


def _two_causes(late: bool) -> None:
    data = cohorts.with_two_causes(cohorts.continuous(cohorts.MILLION))
    data = cohorts.with_entry(data) if late else data
    incidence_job(data)


def measure() -> Iterator[Row]:
    case = "Main job, n=1,000,000, 20 covariates, distinct times"
    tenth = fresh(_main_job, 0.1, 5)[0][0]
    (million, _, _), memory = fresh(_main_job, 1, 3)
    yield Row(case, "s", million, 15, tenth, "wsurv at n=100,000")
    yield Row(case, "GB", memory, 2)

    time, added, frame = fresh(_main_job, 10, 1)[0]
    yield Row("The same at n=10,000,000", "s", time, 12, million, "wsurv at n=1,000,000")
    yield Row("What it adds at n=10,000,000", "GB", added, 3, frame, "the data frame")

    case = "Incidence of two causes, n=1,000,000, 20 covariates, distinct times"
    yield Row(case, "GB", fresh(_two_causes, False)[1], 2)
    yield Row("The same with delayed entry", "GB", fresh(_two_causes, True)[1], 2)
