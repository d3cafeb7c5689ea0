"""Both designs of a target trial, beside R with the copies and their weights made by hand."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Row, fresh, r_seconds, seconds

# peers.R has the same grace period and the same last trial.
PEOPLE, GRACE, LAST_TRIAL = cohorts.MILLION // 10, 5, 11
JOBS = {"Grace period": "grace_period", "Sequential trials": "sequential_trials"}


def _rows() -> pd.DataFrame:
    """About 20 visits of each person, at which their covariates drive the start of treatment."""
    data = cohorts.visits(PEOPLE).drop(columns="kept")
    signal = data[cohorts.covariates(data)].mean(axis=1) * 2
    starts = pd.Series(np.random.default_rng(1).random(len(data)) < expit(-3 + signal))
    data["treatment"] = starts.groupby(data["id"]).cummax()
    return data


def _job(data: pd.DataFrame, **options: Any) -> Any:
    """Give both whole curves and the hazard ratio. Each model makes its own copies and weights."""
    spec = {"formula": "Surv(start, stop, event) ~ treatment", "data": data, "id": "id", **options}
    curves = wsurv.SurvivalCurves.from_formula(**spec).fit().survival()
    return curves, wsurv.HazardRatio.from_formula(**spec).fit().bse


def _ours(job: str) -> float:
    data = _rows()
    terms = " + ".join(cohorts.covariates(data))
    options: dict[str, Any] = {"emulate": wsurv.GracePeriod(GRACE, terms)}
    if job == "sequential_trials":
        options = {"emulate": wsurv.SequentialTrials(until=LAST_TRIAL), "confounders": terms}
    return seconds(functools.partial(_job, data, **options), 3)


def _in_r(job: str) -> float:
    data = _rows()
    return r_seconds(job, 1, x=data.iloc[:, 5:], **data.iloc[:, :5])


def measure() -> Iterator[Row]:
    for design, job in JOBS.items():
        case = f"{design}, 100,000 people, 2 million rows, 20 covariates"
        wall, memory = fresh(_ours, job)
        yield Row(case, "s", wall, fresh(_in_r, job)[0], "R glm, survfit, coxph")
        yield Row(case, "GB", memory)
