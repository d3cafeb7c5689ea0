"""One propensity fit, both whole curves with their standard errors, and the hazard ratio."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Beside, Row, quickest, r_seconds, seconds

REPEATS, ROUNDS = 3, 2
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
    return r_seconds("two_causes", REPEATS, x=data.iloc[:, 3:], **data.iloc[:, :3])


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
    times, memory = quickest(
        ROUNDS,
        ours=_ours,
        r=_r,
        lifelines=_lifelines,
        four_arms=_four_arms,
        causes=functools.partial(_two_causes, False),
        r_causes=_r_two_causes,
        late=functools.partial(_two_causes, True),
    )
    ours = times["ours"]
    yield Row(CASE, "s", ours, times["r"], "R glm, survfit, coxph")
    yield Row(CASE, "s", ours, times["lifelines"], "statsmodels, lifelines")
    yield Row(CASE, "GB", memory["ours"])
    case = "Main job with four arms, n=43,058, 101 covariates"
    yield Row(case, "s", times["four_arms"], ours, "the main job", Beside.OTHER_JOB)

    case = "Incidence of two causes, n=43,058, 101 covariates"
    yield Row(case, "s", times["causes"], ours, "the main job", Beside.OTHER_JOB)
    yield Row(case, "s", times["causes"], times["r_causes"], "R glm, survfit")
    yield Row(f"{case}, delayed entry", "s", times["late"], ours, "the main job", Beside.OTHER_JOB)
