"""What the studies share: their folders, and a run that can be stopped and taken up again."""

import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from wsurv.simulation import run, summarize

HERE = Path(__file__).parent
RESULTS = HERE / "results"
# Every run's estimates, kept so that a study can resume. Delete them after a change to wsurv.
ROWS = HERE / "rows"
_SLICE = 100


def _with_faults_only(analysis: Callable[[Any], pd.DataFrame], data: Any) -> pd.DataFrame:
    """Run `analysis` without the advice of a shorter interval, which the studies do not count."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            return analysis(data)
    finally:
        for each in caught:
            if getattr(each.message, "code", None) != "long_intervals":
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def resumable(
    name: str,
    analyses: Mapping[str, Callable[[Any], pd.DataFrame]],
    generate: Callable[..., Any],
    runs: int,
    share: float,
    seed: int,
    jobs: int,
) -> pd.DataFrame:
    """Return the rows of a `share` of `runs` runs, computing and saving those not yet on disk."""
    runs = max(round(runs * share), 2)
    analyses = {label: functools.partial(_with_faults_only, x) for label, x in analyses.items()}
    path = ROWS / f"{name}.csv"
    ROWS.mkdir(exist_ok=True)
    rows = (
        pd.read_csv(path, float_precision="round_trip", low_memory=False) if path.exists() else None
    )
    for stop in [*range(_SLICE, runs, _SLICE), runs]:
        before = 0 if rows is None else len(rows)
        rows = run(analyses, generate, stop, seed=seed, n_jobs=jobs, resume=rows)
        if len(rows) > before:
            rows.to_csv(path.with_suffix(".part"), index=False)
            path.with_suffix(".part").replace(path)
            print(f"{name}: {stop} of {runs} runs", flush=True)
    assert rows is not None
    return rows[(rows["run"] < runs) & rows["estimator"].isin(analyses)]


def with_median_length(rows: pd.DataFrame, truth: Mapping[Any, float]) -> pd.DataFrame:
    """Summarise `rows`. An arm without events has an endless interval, so add the median length."""
    lengths = (rows["upper"] - rows["lower"]).groupby([rows["estimator"], rows["target"]])
    return summarize(rows, truth).assign(median_length=lengths.median())


def save(name: str, table: pd.DataFrame) -> None:
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", float_format="%.6g")
