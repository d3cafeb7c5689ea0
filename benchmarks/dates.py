"""Rows from dates: real cohorts beside R's tmerge, and tables the size of a claims database."""

import functools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Beside, Row, fresh, seconds

REAL = {
    "nafld": "17,549 patients, 400,123 measurements",
    "pbcseq": "312 patients, 12 values at 1,945 visits",
}


def _beside_tmerge(cohort: str) -> tuple[float, float]:
    """Return wsurv's time and that of tmerge, having checked that their rows are equal."""
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("tmerge.R")
        theirs = float(subprocess.check_output(["Rscript", script, cohort, "5"], cwd=folder))
        patients, expected = (pd.read_csv(folder / x) for x in ("patients.csv", "rows.csv"))
        labs = [pd.read_csv(path) for path in sorted(folder.glob("labs_*.csv"))]
    spec = {"id": "id", "stop": "futime", "event": "status", "measured": "day"}
    work = functools.partial(wsurv.split_follow_up, patients, measurements=labs, **spec)
    expected = expected.rename(columns={"tstart": "start", "tstop": "stop"})
    pd.testing.assert_frame_equal(work(), expected, check_dtype=False, check_like=True, rtol=1e-12)
    return seconds(work, 5), theirs


def _claims(n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return patients followed for up to two years, and ten dated records of each, shuffled."""
    rng = np.random.default_rng(0)
    zero = np.datetime64("2015-01-01") + rng.integers(2000, size=n)
    treated = np.where(rng.random(n) < 0.4, zero + rng.integers(365, size=n), np.datetime64("NaT"))
    patients = {"id": rng.permutation(n), "zero": zero, "end": zero + rng.integers(1, 730, n)}
    patients |= {"died": rng.integers(2, size=n), "age": rng.normal(65, 8, n), "surgery": treated}
    dates = zero[:, None] - 100 + rng.integers(1, 100, (n, 10)).cumsum(axis=1)
    records = {"id": patients["id"].repeat(10), "date": dates.ravel()}
    records |= {"lab": rng.normal(size=10 * n)}
    return pd.DataFrame(patients), pd.DataFrame(records).sample(frac=1, random_state=0)


def _split(n: int, step: int | None) -> float:
    patients, labs = _claims(n)
    spec = {"id": "id", "start": "zero", "stop": "end", "event": "died", "step": step}
    spec |= {"measurements": labs, "measured": "date", "since": {"treated": "surgery"}}
    return seconds(functools.partial(wsurv.split_follow_up, patients, **spec), 3)


def _supply(n: int) -> float:
    fills = _claims(n)[1].assign(days=30)
    spec = {"id": "id", "date": "date", "days": "days", "gap": 30}
    return seconds(functools.partial(wsurv.end_of_supply, fills, **spec), 3)


def measure() -> Iterator[Row]:
    for cohort, size in REAL.items():
        ours, theirs = fresh(_beside_tmerge, cohort)[0]
        yield Row(f"Rows of {cohort}, {size}", "s", ours, theirs, "R tmerge")
    size = "n=1,000,000, 10 million"
    for case, job in {
        f"Rows from dates, {size} measurements": functools.partial(_split, step=None),
        f"Rows in steps of 30 days, {size} measurements": functools.partial(_split, step=30),
        f"End of supply, {size} dispensings": _supply,
    }.items():
        whole, memory = fresh(job, cohorts.MILLION)
        tenth = fresh(job, cohorts.MILLION // 10)[0]
        yield Row(case, "s", whole, tenth, "wsurv at n=100,000", Beside.TENTH)
        yield Row(case, "GB", memory)
