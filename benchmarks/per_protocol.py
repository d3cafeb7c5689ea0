"""Weights that change over follow-up: for adherence beside R, and for censoring at scale."""

import functools
from collections.abc import Iterator
from typing import Any

import pandas as pd

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Beside, Row, fresh, peak_memory, r_seconds, seconds

SUBJECTS = cohorts.MILLION // 10


def _job(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    """Give both whole curves and the hazard ratio. Each model fits all its weights."""
    spec = {"formula": formula, "data": data, "confounders": cohorts.covariates(data), **options}
    curves = wsurv.SurvivalCurves.from_formula(**spec).fit().survival()
    return curves, wsurv.HazardRatio.from_formula(**spec).fit().bse


def _adherence() -> dict[str, float]:
    libraries = peak_memory()
    data = cohorts.visits(SUBJECTS)
    model = "kept ~ " + " + ".join(cohorts.covariates(data))
    formula, frame = "Surv(start, stop, event) ~ treatment", data.memory_usage().sum() / 1e9
    wall = seconds(functools.partial(_job, formula, data, id="id", adherence=model), 3)
    return {"wall": wall, "added": peak_memory() - libraries - frame, "frame": frame}


def _r_adherence() -> float:
    data = cohorts.visits(SUBJECTS)
    return r_seconds("per_protocol", 1, x=data.iloc[:, 6:], **data.iloc[:, :6])


def _censoring(millions: float) -> float:
    data = cohorts.continuous(round(millions * cohorts.MILLION))
    terms = " + ".join(cohorts.covariates(data))
    return seconds(functools.partial(_job, cohorts.formula(data), data, censoring=terms))


def measure() -> Iterator[Row]:
    ours, case = fresh(_adherence)[0], "Per protocol, n=100,000, 2 million rows, 20 covariates"
    yield Row(case, "s", ours["wall"], fresh(_r_adherence)[0], "R glm, survfit, coxph")
    yield Row(case, "GB", ours["added"], ours["frame"], "the data frame")

    case = "Censoring weights, n=1,000,000, 20 covariates, distinct times"
    whole, memory = fresh(_censoring, 1)
    yield Row(case, "s", whole, fresh(_censoring, 0.1)[0], "wsurv at n=100,000", Beside.TENTH)
    yield Row(case, "GB", memory)
