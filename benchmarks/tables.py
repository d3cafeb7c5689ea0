"""What is asked of a fit: its tables, its bands, and hazard ratios for each period."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Beside, Row, fresh, seconds

_FIT = "the fit, from a formula"


def _fit(kind: Any, data: pd.DataFrame) -> Any:
    return kind.from_formula(
        cohorts.formula(data), data, confounders=cohorts.covariates(data)
    ).fit()


def _first(kind: Any, data: pd.DataFrame, name: str, *args: Any, repeats: int = 3) -> float:
    """Time a method as the first thing asked of a new fit."""
    calls = (functools.partial(getattr(_fit(kind, data), name), *args) for _ in range(repeats))
    return float(np.median([seconds(call) for call in calls]))


def _tables() -> dict[str, float]:
    data, times = cohorts.claims(), np.arange(30, 361, 30)
    curves = functools.partial(_first, wsurv.SurvivalCurves, data)
    theta = functools.partial(_first, wsurv.HazardRatio, data)
    at_times = ("contrast", "compare_variances", "wald_test", "at_risk", "e_value", "influence")
    whole = ("survival", "quantile", "logrank_test", "censoring_test", "balance", "summary")
    return {
        "fit": seconds(functools.partial(_fit, wsurv.SurvivalCurves, data), 5),
        **{name: curves(name, times) for name in at_times},
        **{name: curves(name) for name in (*whole, "weight_summary", "confidence_band")},
        "rmst": curves("rmst", 360),
        "period hazard ratios": curves("contrast", times, "hazard_ratio"),
        **{f"{name} of theta": theta(name) for name in ("compare_variances", "summary")},
    }


def _large_band() -> tuple[float, float]:
    data = cohorts.continuous(cohorts.MILLION)
    fit = seconds(functools.partial(_fit, wsurv.SurvivalCurves, data))
    return _first(wsurv.SurvivalCurves, data, "confidence_band", repeats=1), fit


def _periods(part: int, late: bool) -> float:
    data = cohorts.continuous(cohorts.SUBJECTS // part)
    data = cohorts.with_entry(data) if late else data
    end = data.groupby("treatment")["time"].max().min()
    times = np.sort(data["time"][data["event"] & (data["time"] <= end)])
    return _first(wsurv.SurvivalCurves, data, "contrast", times, "hazard_ratio")


def measure() -> Iterator[Row]:
    tables = fresh(_tables)[0]
    fit, band = tables.pop("fit"), tables.pop("confidence_band")
    slowest = max(tables, key=tables.__getitem__)
    case = f"Slowest of {len(tables)} tables, n=43,058, 101 covariates: {slowest}"
    yield Row(case, "s", tables[slowest], fit, _FIT, Beside.OTHER_JOB)
    yield Row("confidence_band, the same data", "s", band, fit, _FIT, Beside.OTHER_JOB)

    band, fit = fresh(_large_band)[0]
    yield Row(
        "confidence_band, n=1,000,000, 20 covariates, distinct times",
        "s",
        band,
        fit,
        _FIT,
        Beside.OTHER_JOB,
    )

    cases = "Period hazard ratios at every event time, n=43,058", "The same with delayed entry"
    for late, case in zip((False, True), cases, strict=True):
        whole, tenth = (fresh(_periods, part, late)[0] for part in (1, 10))
        yield Row(case, "s", whole, tenth, "wsurv at n=4,305", Beside.TENTH)
