"""One propensity fit, both whole curves with their standard errors, and the hazard ratio."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Row, fresh, r_seconds, seconds

REPEATS = 5
CASE = "Main job, n=43,058, 101 covariates, 365 days"


def propensity(data: pd.DataFrame) -> Any:
    formula = "treatment ~ " + " + ".join(cohorts.covariates(data))
    return wsurv.PropensityScore.from_formula(formula, data, reference=0).fit()


def main_job(data: pd.DataFrame) -> Any:
    score, formula = propensity(data), cohorts.formula(data)
    curves = wsurv.SurvivalCurves.from_formula(formula, data, propensity=score).fit().survival()
    return curves, wsurv.HazardRatio.from_formula(formula, data, propensity=score).fit().bse


def incidence_job(data: pd.DataFrame) -> Any:
    score, formula = propensity(data), cohorts.formula(data)
    return wsurv.CumulativeIncidence.from_formula(formula, data, propensity=score).fit().incidence()


def _ours() -> float:
    return seconds(functools.partial(main_job, cohorts.claims()), REPEATS)


def _four_arms() -> float:
    return seconds(functools.partial(main_job, cohorts.with_four_arms(cohorts.claims())), REPEATS)


def _two_causes(late: bool) -> float:
    data = cohorts.with_two_causes(cohorts.claims())
    data = cohorts.with_entry(data) if late else data
    return seconds(functools.partial(incidence_job, data), REPEATS)


def _r_two_causes() -> float:
    data = cohorts.with_two_causes(cohorts.claims())
    return r_seconds("two_causes", 3, x=data.iloc[:, 3:], **data.iloc[:, :3])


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


def measure() -> Iterator[Row]:
    ours, memory = fresh(_ours)
    yield Row(CASE, "s", ours, 1 / 6, fresh(_r)[0], "R glm, survfit, coxph")
    yield Row(CASE, "s", ours, 1 / 3, fresh(_lifelines)[0], "statsmodels, lifelines")
    yield Row(CASE, "GB", memory)
    yield Row("The same with four arms", "s", fresh(_four_arms)[0], 4, ours, "the main job")

    case, causes = "Incidence of two causes, n=43,058, 101 covariates", fresh(_two_causes, False)[0]
    yield Row(case, "s", causes, 2, ours, "the main job")
    yield Row(case, "s", causes, None, fresh(_r_two_causes)[0], "R glm, survfit")
    yield Row(f"{case}, delayed entry", "s", fresh(_two_causes, True)[0], 2, ours, "the main job")
