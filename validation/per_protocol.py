"""Weights that change over follow-up: for adherence, and for censoring.

Adherence. Age and sex confound the arm. A lab value is measured at 12 visits, follows its last
value and age, and falls while the drug is taken. A high value raises the chance of death, and from
the second visit on that of a switch to the other arm's treatment, more so among controls. The
truth is that of 4 million subjects in each arm who never switch.

Censoring. There is one row for each subject of the study of competing risks, with continuous times.
The rate of dropping out rises with time, with treatment and with three of the confounders. The
study ends at time 3. The truth is what full follow-up until then would give.

Grouping. Censoring times are grouped into 20 periods. The bias from that is the mean change in an
estimate when the same large cohorts are analysed with 200.
"""

import functools
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import wsurv
from validation.competing import pool
from validation.study import resumable, save
from wsurv._typing import Floats
from wsurv.core.notes import collected
from wsurv.estimators.follow_up import pieces
from wsurv.simulation import summarize

SEED, RUNS, VISITS, END = 2222, 1000, 12, 3.0
# How strongly the lab value drives switching, or the confounders drive dropping out, by the number
# of subjects. With the last of each size, the largest weight passes 30 in about half the cohorts.
STRENGTHS = {
    "adherence": {
        (500, "moderate"): 0.5,
        (500, "heavy"): 1.2,
        (500, "very heavy"): 1.8,
        (2000, "moderate"): 0.5,
        (2000, "heavy"): 1.2,
        (2000, "very heavy"): 1.4,
    },
    "censoring": {(500, "heavy"): 1.0, (500, "very heavy"): 1.5, (2000, "heavy"): 1.0},
}
# The bias of merely censoring is plain in fewer runs.
RUNS_WITHOUT_WEIGHTS = 100
GROUPING_RUNS, GROUPING_SIZE, FINE_PERIODS = 10, 20_000, 200
TERMS = "x0 + x1 + x2 + x3"
COLUMNS = ["estimate", "se", "lower", "upper"]


def visits(
    size: int, strength: float, rng: np.random.Generator, forced: int | None = None
) -> pd.DataFrame:
    """Return a row for each visit. With an arm that is `forced`, nobody switches."""
    age, sex = rng.normal(size=size), rng.integers(2, size=size)
    arm = (rng.random(size) < expit(0.5 * age + 0.4 * sex - 0.2)).astype(int)
    arm = arm if forced is None else np.full(size, forced)
    drug, lab, alive = arm, 0.5 * age + 0.8 * rng.normal(size=size), np.ones(size, dtype=bool)
    tables = []
    for visit in range(VISITS):
        if visit and forced is None:
            switches = rng.random(size) < expit(-2.6 - 0.2 * arm + strength * lab)
            drug = np.where(switches, 1 - arm, drug)
        death = rng.random(size) < expit(-3.7 + 0.6 * lab + 0.2 * age + 0.3 * sex - 0.1 * drug)
        row = {"id": np.arange(size), "age": age, "sex": sex, "arm": arm, "drug": drug, "lab": lab}
        tables.append(pd.DataFrame(row).assign(start=visit, stop=visit + 1, death=death)[alive])
        alive &= ~death
        lab = 0.7 * lab + 0.15 * age - 0.15 * drug + 0.6 * rng.normal(size=size)
    return pd.concat(tables, ignore_index=True)


def dropouts(size: int, strength: float, rng: np.random.Generator) -> pd.DataFrame:
    x, propensity, rates = pool()
    rows = rng.integers(len(x), size=size)
    arm = (rng.random(size) < propensity[rows]).astype(int)
    rate = 0.12 * np.exp(strength * x[rows] @ [0.7, -0.4, 0.6, 0.0] + 0.3 * arm)
    dropout = np.minimum(rng.exponential(1 / rate) ** (1 / 1.5), END)
    ends = np.column_stack([dropout, rng.exponential(1 / rates[arm, :, rows])])
    data = pd.DataFrame(x[rows], columns=TERMS.split(" + "))
    return data.assign(arm=arm, time=ends.min(axis=1), status=ends.argmin(axis=1))


def _true_values(risk: Floats, at_risk: Floats) -> dict[str, float]:
    """From each arm's risk at successive times, and its share at risk between them."""
    events = np.diff(risk)

    def score(ratio: float) -> float:
        gap = at_risk[0] * events[1] - ratio * at_risk[1] * events[0]
        return float((gap / (at_risk[0] + ratio * at_risk[1])).sum())

    return {
        "risk, controls": risk[0, -1],
        "risk difference": risk[1, -1] - risk[0, -1],
        "hazard ratio": brentq(score, 0.1, 10),
    }


def adherence_truth() -> dict[str, float]:
    rng = np.random.default_rng(0)
    deaths = [
        [visits(200_000, 0, rng, arm).groupby("stop")["death"].sum() for _ in range(20)]
        for arm in (0, 1)
    ]
    risk = np.pad(np.cumsum(np.mean(deaths, axis=1), axis=1) / 200_000, ((0, 0), (1, 0)))
    return _true_values(risk, 1 - risk[:, :-1])


def censoring_truth() -> dict[str, float]:
    rates, grid = pool()[2], np.linspace(0, END, 301)
    free = np.exp(-grid[:, None] * rates.sum(axis=1)[:, None])
    risk = ((1 - free) * (rates[:, 0] / rates.sum(axis=1))[:, None]).mean(axis=2)
    at_risk = free.mean(axis=2)
    return _true_values(risk, (at_risk[:, 1:] + at_risk[:, :-1]) / 2)


def _rows(risks: pd.DataFrame, difference: pd.DataFrame, ratio: Any) -> pd.DataFrame:
    tables = [risks[:1], difference, ratio.hazard_ratio()]
    rows = pd.concat([table[COLUMNS] for table in tables])
    rows.index = pd.Index(["risk, controls", "risk difference", "hazard ratio"])
    return rows


def adherence(method: str | None, terms: str, data: pd.DataFrame) -> pd.DataFrame:
    """With the `terms` "1", this merely censors at a switch."""
    options = {"id": "id", "confounders": "age + sex", "adherence": f"drug == arm ~ {terms}"}
    formula = "Surv(start, stop, death) ~ arm"
    curves = wsurv.SurvivalCurves.from_formula(formula, data, **options).fit(method)
    ratio = wsurv.HazardRatio.from_formula(formula, data, **options).fit(method)
    return _rows(curves.risk(VISITS), curves.contrast(VISITS, "risk_difference"), ratio)


def censoring(
    method: str | None, terms: str | None, data: pd.DataFrame, cov_type: str | None = None
) -> pd.DataFrame:
    options = {"confounders": TERMS, "censoring": terms, "horizon": END}
    formula = "Surv(time, status) ~ arm"
    curves = wsurv.CumulativeIncidence.from_formula(formula, data, **options).fit(method, cov_type)
    ratio = wsurv.HazardRatio.from_formula(formula, data, cause=1, **options).fit(method, cov_type)
    return _rows(curves.incidence(END, 1), curves.contrast(END, 1), ratio)


def _largest_weight(study: str, data: pd.DataFrame) -> float:
    if study == "adherence":
        formula, options = "Surv(start, stop, death) ~ arm", {"id": "id"}
        options["adherence"] = "drug == arm ~ lab"
    else:
        formula, options = "Surv(time, status > 0) ~ arm", {"censoring": TERMS, "horizon": END}
    with collected(silently=True):
        fit = wsurv.SurvivalCurves.from_formula(formula, data, **options).fit()
    return max(arm.weights.max() for arm in fit.record.risk.arms)


def main(jobs: int, share: float = 1.0) -> None:
    studies = {
        "adherence": (visits, adherence, "lab", "1", adherence_truth()),
        "censoring": (dropouts, censoring, TERMS, None, censoring_truth()),
    }
    tables = {}
    for study, (cohort, analysis, terms, no_terms, truth) in studies.items():
        for (size, weights), strength in STRENGTHS[study].items():
            plans = {
                "default": (None, terms, RUNS),
                "merely censoring": (None, no_terms, RUNS_WITHOUT_WEIGHTS),
            }
            if (size, weights) == (500, "heavy"):
                plans["ml"] = "ml", terms, RUNS
            generate, rows = functools.partial(cohort, size, strength), []
            for estimator, (method, used, runs) in plans.items():
                name = f"per_protocol_{study}_{size}_{weights}_{estimator}"
                analyses = {estimator: functools.partial(analysis, method, used)}
                rows.append(resumable(name, analyses, generate, runs, share, SEED, jobs))
            cohorts = (generate(np.random.default_rng([SEED, run])) for run in range(51))
            largest = np.median([_largest_weight(study, data) for data in cohorts])
            summary = pd.concat(summarize(own, truth) for own in rows)
            tables[study, size, weights] = summary.assign(largest_weight=largest)
    save("per_protocol", pd.concat(tables, names=["study", "n", "weights"]))


def grouping(jobs: int, share: float = 1.0) -> None:
    def with_periods(count: int, data: pd.DataFrame) -> pd.DataFrame:
        with mock.patch.object(pieces, "PERIODS", count), collected(silently=True):
            rows = censoring(None, TERMS, data, None if count < FINE_PERIODS else "survival_robust")
        rows.loc["hazard ratio", "estimate"] = np.log(rows.loc["hazard ratio", "estimate"])
        return rows.rename(index={"hazard ratio": "theta"})

    runs, strength = [], STRENGTHS["censoring"][2000, "heavy"]
    for run in range(max(round(GROUPING_RUNS * share), 2)):
        data = dropouts(GROUPING_SIZE, strength, np.random.default_rng([SEED, run]))
        usual, fine = (with_periods(count, data) for count in (pieces.PERIODS, FINE_PERIODS))
        runs.append(usual.assign(change=usual["estimate"] - fine["estimate"]))
    by_target = pd.concat(runs).rename_axis("target").groupby("target", sort=False)
    changes = by_target["change"].agg(runs="size", bias="mean", bias_mcse="sem")
    save("per_protocol_grouping", changes.assign(se=by_target["se"].mean(), n=GROUPING_SIZE))
