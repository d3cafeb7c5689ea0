"""Weights that change over follow-up: for adherence, and for censoring.

Adherence. Age and sex confound the arm. A lab value is measured at 12 visits, follows its last
value and age, and falls while the drug is taken. A high value raises the chance of death, and from
the second visit on that of a switch to the other arm's treatment, more so among controls. The
truth is that of 4 million subjects in each arm who never switch.

Censoring. There is one row for each subject of the study of competing risks, with continuous times.
The rate of dropping out rises with time, with treatment and with three of the confounders. The
study ends at time 3. The truth is what full follow-up until then would give.

Lapses. A trial has visits at irregular times, which may come sooner after a high lab value. That
value drives death in continuous time, and lapses either at the visits or at any time. With
staggered entry, half the subjects enter late, and the study closes at a different time for each.
The truth is that of a million subjects in each arm who never lapse.

Alarms. The checks of the mean weight and of the balance by period run on cohorts of 3,000, in which
drop-out is mixed with the end of the study, and on cohorts whose model is right.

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
LAPSES_SIZE, ALARM_SIZE, ALARM_RUNS = 1000, 3000, 200
SCHEDULES = ("irregular", "informative", "informative, staggered entry")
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


def _staggered(size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the times at which subjects enter, and at which the study closes for them."""
    entry = np.maximum(rng.uniform(-VISITS / 2, VISITS / 2, size), 0)
    return entry, np.minimum(entry + rng.uniform(VISITS / 2, 2 * VISITS, size), VISITS)


def irregular_visits(
    size: int, schedule: str, lapses: str | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Return rows cut at each visit, at entry and at a lapse, which is a subject's last row."""
    arm, lab, start = np.arange(size) % 2, rng.normal(size=size), np.zeros(size)
    entry, end = np.zeros(size), np.full(size, float(VISITS))
    if "staggered" in schedule:
        entry, end = _staggered(size, rng)
    subject, tables = np.arange(size), []
    while n := len(subject):
        gap = rng.gamma(2, 1, n) * np.exp(-0.5 * lab * ("informative" in schedule))
        death = start + rng.exponential(1, n) / (0.03 * np.exp(0.7 * lab - 0.3 * arm[subject]))
        opens, lapse = np.maximum(start, entry[subject]), np.full(n, np.inf)
        if lapses == "any_time":
            lapse = opens + rng.exponential(1, n) / (0.05 * np.exp(0.7 * lab))
        elif lapses == "at_visits":
            lapses_now = (start > entry[subject]) & (rng.random(n) < expit(-2.5 + 0.7 * lab))
            lapse[lapses_now] = start[lapses_now]
        closes = np.min([start + gap, death, end[subject]], axis=0)
        until = np.minimum(closes, lapse)
        on = [subject, lab, opens, until, until == death, np.ones(n)]
        off = [subject, lab, lapse, closes, closes == death, np.zeros(n)]
        tables += [np.column_stack(on)[opens < until], np.column_stack(off)[lapse < closes]]
        goes_on = (closes == start + gap) & (closes <= lapse)
        lab = 0.8 * lab + 0.5 * rng.normal(size=n)
        subject, lab, start = subject[goes_on], lab[goes_on], closes[goes_on]
    data = pd.DataFrame(np.vstack(tables), columns=["id", "lab", "start", "stop", "death", "kept"])
    return data.astype({"id": int, "death": bool, "kept": bool}).eval("arm = id % 2")


def closing_study(rng: np.random.Generator, ends: tuple[float, float]) -> pd.DataFrame:
    """Drop-out depends on x. The study ends for each subject at a uniform time between `ends`."""
    x, end = rng.integers(2, size=ALARM_SIZE), rng.uniform(*ends, ALARM_SIZE)
    death, lost = rng.exponential(np.exp(-np.outer([1.5, 2], x)) * [[4], [10]])
    time = np.min([death, lost, end], axis=0)
    noise = {"age": rng.normal(size=ALARM_SIZE), "rare": rng.random(ALARM_SIZE) < 0.03}
    columns = {"time": time, "death": time == death, "lost": time == lost, "x": x, **noise}
    return pd.DataFrame(columns).assign(arm=np.arange(ALARM_SIZE) % 2)


def true_values(risk: Floats, at_risk: Floats) -> dict[str, float]:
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
    return true_values(risk, 1 - risk[:, :-1])


def censoring_truth() -> dict[str, float]:
    rates, grid = pool()[2], np.linspace(0, END, 301)
    free = np.exp(-grid[:, None] * rates.sum(axis=1)[:, None])
    risk = ((1 - free) * (rates[:, 0] / rates.sum(axis=1))[:, None]).mean(axis=2)
    at_risk = free.mean(axis=2)
    return true_values(risk, (at_risk[:, 1:] + at_risk[:, :-1]) / 2)


@functools.cache
def lapses_truth(schedule: str) -> dict[str, float]:
    rng, grid, size = np.random.default_rng(0), np.linspace(0, VISITS, 241), 200_000
    risk, whole = np.zeros((2, len(grid))), schedule.removesuffix(", staggered entry")
    for _ in range(10):
        deaths = irregular_visits(size, whole, None, rng).query("death")
        for arm, times in deaths.groupby("arm")["stop"]:
            risk[arm] += np.searchsorted(np.sort(times), grid) / (10 * size / 2)
    at_risk, middle = 1 - (risk[:, 1:] + risk[:, :-1]) / 2, (grid[1:] + grid[:-1]) / 2
    if whole != schedule:
        # The hazard ratio changes a little over time, so it depends on who is observed when.
        entry, end = _staggered(size, rng)
        at_risk *= (observed := np.array([np.mean((entry < x) & (x <= end)) for x in middle]))
        seen = np.pad(np.cumsum(np.diff(risk) * observed, axis=1), ((0, 0), (1, 0)))
        ratio = true_values(seen, at_risk)["hazard ratio"]
        return true_values(risk, at_risk) | {"hazard ratio": ratio}
    return true_values(risk, at_risk)


def headline_rows(risks: pd.DataFrame, difference: pd.DataFrame, ratio: Any) -> pd.DataFrame:
    tables = [risks[:1], difference, ratio.hazard_ratio()]
    rows = pd.concat([table[COLUMNS] for table in tables])
    rows.index = pd.Index(["risk, controls", "risk difference", "hazard ratio"])
    return rows


def adherence(method: str | None, terms: str, data: pd.DataFrame) -> pd.DataFrame:
    """All have the same visits, so the `terms` "1" give the curves of merely censoring."""
    model = f"drug == arm ~ {terms}"
    return _per_protocol(method, data, confounders="age + sex", adherence=model)


def with_lapses(lapses: str, data: pd.DataFrame) -> pd.DataFrame:
    return _per_protocol(None, data, adherence="kept ~ lab", lapses=lapses)


def _per_protocol(method: str | None, data: pd.DataFrame, **options: Any) -> pd.DataFrame:
    options["id"] = "id"
    formula = "Surv(start, stop, death) ~ arm"
    curves = wsurv.SurvivalCurves.from_formula(formula, data, **options).fit(method)
    ratio = wsurv.HazardRatio.from_formula(formula, data, **options).fit(method)
    return headline_rows(curves.risk(VISITS), curves.contrast(VISITS, "risk_difference"), ratio)


def censoring(
    method: str | None, terms: str | None, data: pd.DataFrame, cov_type: str | None = None
) -> pd.DataFrame:
    options = {"confounders": TERMS, "censoring": terms, "horizon": END}
    formula = "Surv(time, status) ~ arm"
    curves = wsurv.CumulativeIncidence.from_formula(formula, data, **options).fit(method, cov_type)
    ratio = wsurv.HazardRatio.from_formula(formula, data, cause=1, **options).fit(method, cov_type)
    return headline_rows(curves.incidence(END, 1), curves.contrast(END, 1), ratio)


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


def lapses(jobs: int, share: float = 1.0) -> None:
    tables, kinds = {}, ("at_visits", "any_time")
    for schedule in SCHEDULES:
        truth = lapses_truth(schedule)
        for kind, other in (kinds, kinds[::-1]):
            generate, rows = functools.partial(irregular_visits, LAPSES_SIZE, schedule, kind), []
            plans = {
                "named rightly": (kind, RUNS),
                "named wrongly": (other, RUNS_WITHOUT_WEIGHTS),
            }
            for estimator, (named, runs) in plans.items():
                name = f"per_protocol_lapses_{schedule}_{kind}_{estimator}"
                analyses = {estimator: functools.partial(with_lapses, named)}
                rows.append(resumable(name, analyses, generate, runs, share, SEED, jobs))
            tables[schedule, kind] = pd.concat(summarize(own, truth) for own in rows)
    save("per_protocol_lapses", pd.concat(tables, names=["visits", "lapses"]))


def alarms(jobs: int, share: float = 1.0) -> None:
    one_row, rows = "Surv(time, death) ~ arm", "Surv(start, stop, death) ~ arm"
    mixed, apart = {"censoring": "x + age + rare"}, {"censoring": "lost ~ x + age + rare"}
    on_grid = {"id": "id", "adherence": "drug == arm ~ lab + age + sex"}
    designs: dict[tuple[str, str], tuple[Any, str, dict[str, str]]] = {}
    for ends in (0.95, 1.05), (1.0, 3.0):
        cohort, name = functools.partial(closing_study, ends=ends), "ends at {:g} to {:g}"
        designs["drop-out is mixed with the study's end", name.format(*ends)] = (
            cohort,
            one_row,
            mixed,
        )
        designs["the model is right", name.format(*ends)] = cohort, one_row, apart
    designs["the model is right", "grid"] = (
        functools.partial(visits, ALARM_SIZE, 1.2),
        rows,
        on_grid,
    )
    for kind in "at_visits", "any_time":
        cohort = functools.partial(irregular_visits, ALARM_SIZE, SCHEDULES[-1], kind)
        options = {"id": "id", "adherence": "kept ~ lab", "lapses": kind}
        designs["the model is right", kind] = cohort, rows, options

    def warns(cohort: Any, formula: str, options: dict[str, Any], run: int) -> bool:
        with collected(silently=True) as notes:
            data = cohort(np.random.default_rng([SEED, run]))
            wsurv.SurvivalCurves.from_formula(formula, data, **options).fit()
        return any(note.code in ("mean_weight", "imbalance_by_period") for note in notes)

    runs = max(round(ALARM_RUNS * share), 2)
    rates = {key: np.mean([warns(*x, run) for run in range(runs)]) for key, x in designs.items()}
    table = pd.Series(rates).rename_axis(["truth", "design"]).to_frame("warned")
    save("per_protocol_alarms", table.assign(runs=runs))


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
