"""One propensity fit, both whole curves with their standard errors, and the hazard ratio."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Row, fresh, r_seconds, seconds

FORMULA = "Surv(time, event) ~ treatment"
REPEATS = 5


def main_job(data: pd.DataFrame) -> Any:
    score = wsurv.PropensityScore.from_formula(
        "treatment ~ " + " + ".join(data.columns[3:]), data
    ).fit()
    curves = wsurv.SurvivalCurves.from_formula(FORMULA, data, propensity=score).fit().survival()
    return curves, wsurv.HazardRatio.from_formula(FORMULA, data, propensity=score).fit().bse


def _ours(subjects: int | None) -> float:
    data = cohorts.claims() if subjects is None else cohorts.continuous(subjects)
    return seconds(functools.partial(main_job, data), REPEATS)


def _r() -> float:
    data = cohorts.claims()
    return r_seconds("main_job", REPEATS, x=data.iloc[:, 3:], **data.iloc[:, :3])


def _lifelines() -> float:
    """The peer is spared its robust variance, so it does less than wsurv and R."""
    import lifelines
    import statsmodels.api as sm

    data = cohorts.claims()

    def job() -> None:
        exog = sm.add_constant(data.iloc[:, 3:])
        score = sm.GLM(data["treatment"], exog, sm.families.Binomial()).fit().fittedvalues
        weight = 1 / np.where(data["treatment"], score, 1 - score)
        weighted = data.iloc[:, :3].assign(weight=weight)
        for _, arm in weighted.groupby("treatment"):
            lifelines.KaplanMeierFitter().fit(arm["time"], arm["event"], weights=arm["weight"])
        lifelines.CoxPHFitter().fit(weighted, "time", "event", weights_col="weight")

    return seconds(job, REPEATS)


def _tables() -> dict[str, float]:
    """Time a fit, and then each table as the first thing asked of a new fit."""
    data, times = cohorts.claims(), np.arange(30, 361, 30)

    def fit(kind: Any) -> Any:
        return kind.from_formula(FORMULA, data, confounders=list(data.columns[3:])).fit()

    def first(kind: Any, name: str, *args: Any) -> float:
        calls = [functools.partial(getattr(fit(kind), name), *args) for _ in range(3)]
        return float(np.median([seconds(call) for call in calls]))

    curves, theta = wsurv.SurvivalCurves, wsurv.HazardRatio
    at_times = ("contrast", "compare_variances", "wald_test", "at_risk", "e_value", "influence")
    whole = ("survival", "quantile", "logrank_test", "censoring_test", "balance", "summary")
    return {
        "fit": seconds(functools.partial(fit, curves), REPEATS),
        **{name: first(curves, name, times) for name in at_times},
        **{name: first(curves, name) for name in (*whole, "weight_summary", "confidence_band")},
        "rmst": first(curves, "rmst", 360),
        "period hazard ratios": first(curves, "contrast", times, "hazard_ratio"),
        **{f"{name} of theta": first(theta, name) for name in ("compare_variances", "summary")},
    }


def measure() -> Iterator[Row]:
    case = "Main job, n=43,058, 101 covariates, 365 days"
    (ours, memory), peers = (
        fresh(_ours, None),
        {"R glm, survfit, coxph": _r, "statsmodels, lifelines": _lifelines},
    )
    for name, peer in peers.items():
        yield Row(case, "s", ours, 1 / 3, fresh(peer)[0], name)
    yield Row(case, "GB", memory)

    case = "Main job, n=1,000,000, 20 covariates, distinct times"
    (small, _), (large, memory) = fresh(_ours, 100_000), fresh(_ours, 1_000_000)
    yield Row(case, "s", large, 15, small, "wsurv at n=100,000")
    yield Row(case, "GB", memory, 2)

    tables = fresh(_tables)[0]
    fit, band = tables.pop("fit"), tables.pop("confidence_band")
    slowest = max(tables, key=tables.__getitem__)
    case = f"Slowest of {len(tables)} tables, n=43,058, 101 covariates: {slowest}"
    yield Row(case, "s", tables[slowest], 1, fit, "the fit, from a formula")
    yield Row("confidence_band, the same data", "s", band, None, fit, "the fit, from a formula")
