"""Target trials: grace periods and sequential trials.

Visits. People are seen at 12 visits. A lab value follows its last value and age, and falls under
treatment. A high value raises the chances of starting treatment and of dying, and lowers that of
stopping it. Treatment harms in its first two periods, and protects from then on. The truth is that
of a million people who are made to follow each strategy.

Steps. The same happens day by day for 360 days, with a lab test every ten days on average, and
nobody stops. The tables of dates are cut into rows of 7 and of 30 days, and compared with the truth
for strategies that are decided daily. In the harder case, every lab value after the start reads
lower by RESPONSE, about one standard deviation.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv
from validation.per_protocol import headline_rows, true_values
from validation.study import resumable, save
from wsurv._typing import Bools, Floats
from wsurv.simulation import summarize

SEED, RUNS, RUNS_OF_MISTAKES, TRUTH_SIZE = 3131, 1000, 100, 1_000_000
# Trials open at the visits up to LAST_TRIAL, and are followed for HORIZON.
VISITS, GRACE, LAST_TRIAL, HORIZON = 12, 2, 5, 6
DAYS, GRACE_DAYS, DAILY_SIZE, DAILY_RUNS, RESPONSE = 360, 90, 20_000, 20, 0.8
FORMULA, TERMS = "Surv(start, stop, death) ~ treated", "age + lab"

# From the number of the period and the chances of treatment that the doctors would give, to the
# chances under a strategy. It also learns who has been treated before.
Strategy = Callable[[int, Floats, Bools], Any]


@dataclass
class People:
    """The state of a cohort as a period begins."""

    age: Floats
    lab: Floats
    # The number of periods since treatment first began, or 0.
    since: Floats
    treated: Bools

    @classmethod
    def new(cls, size: int, rng: np.random.Generator) -> "People":
        age = rng.normal(size=size)
        lab = 0.5 * age + 0.8 * rng.normal(size=size)
        return cls(age, lab, np.zeros(size), np.zeros(size, dtype=bool))


def as_observed(period: int, chance: Floats, started: Bools) -> Any:
    return chance


def start_with(chances: dict[int, float]) -> Strategy:
    """Start with these chances in these periods, and leave all else to the doctors."""
    return lambda period, chance, started: np.where(started, chance, chances.get(period, chance))


def evenly(last: int) -> Strategy:
    return start_with({period: 1 / (last + 1 - period) for period in range(last + 1)})


def never(period: int, chance: Floats, started: Bools) -> Any:
    return 0.0


def always(period: int, chance: Floats, started: Bools) -> Any:
    return 1.0


def follow(
    people: People, periods: int, strategy: Strategy, rng: np.random.Generator
) -> pd.DataFrame:
    """Return a row for each visit of those alive."""
    age, lab, since, treated = vars(people).values()
    size, tables = len(age), []
    alive = np.ones(size, dtype=bool)
    for period in range(periods):
        starting = np.where(since > 0, 0.0, expit(-1.7 + 0.6 * lab + 0.2 * age))
        chance = np.where(treated, expit(2.8 + 0.5 * lab), starting)
        treated = rng.random(size) < strategy(period, chance, since > 0)
        effect = treated * np.where(since < 2, 0.3, -0.8)
        death = rng.random(size) < expit(-3.2 + 0.7 * lab + 0.3 * age + effect)
        row = {"id": np.arange(size), "age": age, "lab": lab, "treated": treated.astype(int)}
        times = {"start": period, "stop": period + 1, "death": death, "since": since}
        tables.append(pd.DataFrame(row | times)[alive])
        alive = alive & ~death
        since = since + (treated | (since > 0))
        lab = 0.7 * lab + 0.15 * age - 0.3 * treated + 0.6 * rng.normal(size=size)
    return pd.concat(tables, ignore_index=True)


def visits(size: int, rng: np.random.Generator) -> pd.DataFrame:
    return follow(People.new(size, rng), VISITS, as_observed, rng)


def _truth(
    people: People, periods: int, strategies: tuple[Strategy, Strategy], rng: np.random.Generator
) -> dict[str, float]:
    deaths = [follow(people, periods, x, rng).groupby("stop")["death"].sum() for x in strategies]
    risk = np.pad(np.cumsum(deaths, axis=1) / len(people.age), ((0, 0), (1, 0)))
    return true_values(risk, 1 - risk[:, :-1])


def grace_truth(strategies: tuple[Strategy, Strategy]) -> dict[str, float]:
    rng = np.random.default_rng(0)
    return _truth(People.new(TRUTH_SIZE, rng), VISITS, strategies, rng)


def sequential_truth(strategies: tuple[Strategy, Strategy]) -> dict[str, float]:
    """The population is everyone who has not started, at each visit up to the last trial."""
    rng = np.random.default_rng(0)
    rows = follow(People.new(TRUTH_SIZE // 3, rng), LAST_TRIAL + 1, as_observed, rng)
    age, lab, since = rows.loc[rows["since"] == 0, ["age", "lab", "since"]].to_numpy().T
    return _truth(People(age, lab, since, since > 0), HORIZON, strategies, rng)


def analysis(data: pd.DataFrame, horizon: float, **options: Any) -> pd.DataFrame:
    spec = {"formula": FORMULA, "data": data, "id": "id", "horizon": horizon, **options}
    curves = wsurv.SurvivalCurves.from_formula(**spec).fit()
    ratio = wsurv.HazardRatio.from_formula(**spec).fit()
    return headline_rows(curves.risk(horizon), curves.contrast(horizon, "risk_difference"), ratio)


def treated_from_the_outset(data: pd.DataFrame) -> pd.DataFrame:
    """Put those who start within the grace period in the treated arm from time 0."""
    early = (data["treated"] == 1) & (data["start"] <= GRACE)
    arm = early.groupby(data["id"]).transform("any").astype(int)
    return analysis(data.assign(treated=arm), VISITS, confounders=TERMS)


def _grace(terms: str = TERMS, **options: str) -> Callable[[pd.DataFrame], pd.DataFrame]:
    design = wsurv.GracePeriod(GRACE, terms, **options)
    return functools.partial(analysis, horizon=VISITS, emulate=design)


def _sequential(per_protocol: str | None) -> Callable[[pd.DataFrame], pd.DataFrame]:
    design = wsurv.SequentialTrials(until=LAST_TRIAL, per_protocol=per_protocol)
    options = {"emulate": design, "confounders": f"{TERMS} + trial"}
    return functools.partial(analysis, horizon=HORIZON, **options)


def main(jobs: int, share: float = 1.0) -> None:
    natural, not_within = start_with({GRACE: 1}), start_with(dict.fromkeys(range(GRACE + 1), 0))
    against_never, against_waiting = ((x, natural) for x in (never, not_within))
    designs = {
        "grace period, natural starts": (grace_truth(against_never), _grace()),
        "grace period, uniform starts": (
            grace_truth((never, evenly(GRACE))),
            _grace(starts="uniform"),
        ),
        "grace period, free controls": (grace_truth(against_waiting), _grace(control="not_within")),
        "sequential trials": (
            sequential_truth((start_with({0: 0}), start_with({0: 1}))),
            _sequential(None),
        ),
        "sequential trials, per protocol": (sequential_truth((never, always)), _sequential(TERMS)),
    }
    mistakes = {
        "grace period, natural starts": {"cloning without weights": _grace("1")},
        "grace period, free controls": {"treated from the outset": treated_from_the_outset},
    }
    tables = {}
    for design, (truth, default) in designs.items():
        for size in (500, 2000):
            generate, summaries = functools.partial(visits, size), []
            for estimator, function in ({"default": default} | mistakes.get(design, {})).items():
                runs = RUNS if function is default else RUNS_OF_MISTAKES
                name = f"target_trials_{design}_{size}_{estimator}"
                rows = resumable(name, {estimator: function}, generate, runs, share, SEED, jobs)
                summaries.append(summarize(rows, truth))
            tables[design, size] = pd.concat(summaries)
    save("target_trials", pd.concat(tables, names=["design", "n"]))


def dates(
    size: int, rng: np.random.Generator, strategy: Strategy = as_observed
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of patients and one of lab values, with times in days."""
    age, lab, _, treated = vars(People.new(size, rng)).values()
    began, end, tests = np.full(size, np.nan), np.full(size, np.inf), []
    for day in range(DAYS):
        tested = np.flatnonzero((end > day) & ((rng.random(size) < 0.1) | (day == 0)))
        if day:
            drift = 0.05 * age[tested] - 0.1 * treated[tested] + 0.35 * rng.normal(size=len(tested))
            lab[tested] = 0.9 * lab[tested] + drift
        tests.append(pd.DataFrame({"id": tested, "day": day, "lab": lab[tested]}))
        chance = strategy(day, expit(-5.1 + 0.6 * lab + 0.2 * age), treated)
        began[(end > day) & ~treated & (rng.random(size) < chance)] = day
        treated = began <= day
        effect = treated * np.where(day - began < 60, 0.3, -0.8)
        dies = rng.random(size) < expit(-6.6 + 0.7 * lab + 0.3 * age + effect)
        end[dies & (end > day)] = day + 1
    patients = {"id": np.arange(size), "age": age, "began": began, "death": end <= DAYS}
    return pd.DataFrame(patients).assign(end=np.minimum(end, DAYS)), pd.concat(tests)


def in_steps(
    tables: tuple[pd.DataFrame, pd.DataFrame],
    step: int,
    lag: int = 0,
    response: float = RESPONSE,
    moved_back: bool = False,
) -> pd.DataFrame:
    patients, labs = tables
    after = labs["day"].to_numpy() > patients["began"].to_numpy()[labs["id"]]
    labs = labs.assign(lab=labs["lab"] - response * after)
    if moved_back:
        patients = patients.assign(began=patients["began"] // step * step)
    # The first test also stands for the days before time zero, which a lag reaches back to.
    labs = labs.assign(day=labs["day"].mask(labs["day"] == 0, -lag))
    options = {"measurements": labs, "measured": "day", "since": {"treated": "began"}}
    rows = wsurv.split_follow_up(
        patients, id="id", stop="end", event="death", step=step, lag=lag, **options
    )
    # Nobody but those of day 0 is marked in the first row, which therefore has its own intercept.
    design = wsurv.GracePeriod(GRACE_DAYS, f"{TERMS} + I(start == 0)")
    return analysis(rows, DAYS, emulate=design)


def steps(jobs: int, share: float = 1.0) -> None:
    rng, days = np.random.default_rng(0), np.arange(DAYS + 1)
    risks = []
    for strategy in (never, start_with({GRACE_DAYS: 1})):
        patients = dates(TRUTH_SIZE // 2, rng, strategy)[0]
        deaths = np.sort(patients.loc[patients["death"], "end"])
        risks.append(np.searchsorted(deaths, days, side="right") / len(patients))
    truth = true_values(np.array(risks), 1 - np.array(risks)[:, :-1])
    analyses = {
        f"{step} days: {name}": functools.partial(in_steps, step=step, **options)
        for step in (7, 30)
        for name, options in {
            "slow lab, no lag": {"response": 0.0},
            "no lag": {},
            "lag of one step": {"lag": step},
            "start moved back": {"moved_back": True},
        }.items()
    }
    generate = functools.partial(dates, DAILY_SIZE)
    rows = resumable("target_trial_steps", analyses, generate, DAILY_RUNS, share, SEED, jobs)
    save("target_trial_steps", summarize(rows, truth))
