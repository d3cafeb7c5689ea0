"""``cal_prognostic`` where its score is a poor guide, with each option, and in trials.

Cohorts have 600 subjects from the pool of a hard design with 20 terms, a quarter of them treated.

The designs in `STRAINS` depart from the score's model, which has one set of slopes for both arms
and proportional hazards. Below, z is the standardised log odds of treatment.

- "effect varies": the log hazard ratio is -0.4 + 0.5 z.
- "prognosis differs by arm": the log rate of the treated has half the slopes of the controls', and
  as much again from unrelated slopes.
- "prognosis opposite by arm": the log rate is 0.7 z in the treated, and -0.7 z in controls.
- "confounding in the treated alone": the log rate is 0.7 z in the treated, and in controls is
  unrelated to z. The score follows the controls, and so misses all the confounding.
- "prognosis not linear": the log rate gains 0.5 z squared, up to z = 2.
- "hazards cross": the hazard of the treated starts at 0 and rises in proportion to time.
- "20 events": the risk is 3.5%.

In the designs of `OPTIONS` and in the trials, treatment does nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import logit

import wsurv
from validation.hard import DROPOUT, END, FITS, TIME, Design, pool
from validation.study import resumable, save, with_median_length
from wsurv._typing import Floats

SEED, SUBJECTS = 3030, 600
RUNS, TRIAL_RUNS = 400, 1000
BASE = Design(SUBJECTS, 20)
COLUMNS = ["estimate", "se", "lower", "upper"]
STRAINS = [
    "effect varies",
    "prognosis differs by arm",
    "prognosis opposite by arm",
    "confounding in the treated alone",
    "prognosis not linear",
    "hazards cross",
    "20 events",
]
OPTIONS = [
    "three arms",
    "two causes",
    "delayed entry",
    "effect in the treated",
    "effect in controls",
    "sampling weights",
    "60 clusters",
    "20 clusters, treated whole",
    "weights for censoring",
]
# The subjects, the terms, and the number of sites within which blocks of four are randomised.
TRIALS = {
    "200, 10 terms": (200, 10, 0),
    "600, 20 terms": (600, 20, 0),
    "480, 10 terms, blocks within 24 sites": (480, 10, 24),
}


def _standardized(values: Floats) -> Floats:
    return (values - values.mean()) / values.std()


@functools.cache
def lifetimes(strain: str) -> tuple[Floats, Floats]:
    """Return the pool's rates, (arm, subject), and each arm's power of time in its hazard's sum."""
    x, propensity, rate = pool(BASE)
    z, typical = _standardized(logit(propensity)), np.exp(np.log(rate).mean())
    other = _standardized(x @ (np.random.default_rng(1).normal(size=x.shape[1]) / x.std(axis=0)))
    other = _standardized(other - z * (z @ other) / len(z))
    rates = {
        "effect varies": [rate, rate * np.exp(0.5 * z - 0.4)],
        "prognosis differs by arm": [rate, np.sqrt(rate * typical) * np.exp(0.35 * other)],
        "prognosis opposite by arm": typical * np.exp([-0.7 * z, 0.7 * z]),
        "confounding in the treated alone": typical * np.exp([0.7 * other, 0.7 * z]),
        "prognosis not linear": [0.6 * rate * np.exp(0.5 * np.minimum(z**2, 4))] * 2,
        "hazards cross": [rate, rate],
        "20 events": [pool(Design(SUBJECTS, 20, risk=0.035))[2]] * 2,
    }
    return np.array(rates[strain]), np.array([1.0, 2.0 if strain == "hazards cross" else 1.0])


def _followed(lifetime: Floats, rng: np.random.Generator, dropout: Any = DROPOUT) -> dict[str, Any]:
    time = np.minimum(lifetime, np.minimum(rng.exponential(size=len(lifetime)) / dropout, END))
    return {"time": time, "event": time == lifetime}


def strained(strain: str, rng: np.random.Generator) -> dict[str, Any]:
    """Draw a cohort, as the arguments of a model."""
    (x, propensity, _), (rates, powers) = pool(BASE), lifetimes(strain)
    rows = rng.integers(len(x), size=SUBJECTS)
    arm = (rng.random(SUBJECTS) < propensity[rows]).astype(int)
    lifetime = rng.exponential(1 / rates[arm, rows]) ** (1 / powers[arm])
    return _followed(lifetime, rng) | {"treatment": arm, "exog": x[rows]}


def true_values(strain: str) -> dict[str, float]:
    rates, powers = lifetimes(strain)
    grid = np.linspace(0, END, 126)
    survival, density = np.empty((2, 2, len(grid)))
    for arm, (rate, power) in enumerate(zip(rates, powers, strict=True)):
        each = np.exp(-np.outer(grid**power, rate))
        survival[arm] = each.mean(axis=1)
        density[arm] = power * grid ** (power - 1) * (each @ rate) / len(rate)

    def score(theta: float) -> float:
        gap = survival[0] * density[1] - np.exp(theta) * survival[1] * density[0]
        weight = np.exp(-DROPOUT * grid) / (survival[0] + np.exp(theta) * survival[1])
        return float(trapezoid(gap * weight, grid))

    control, treated = (1 - np.interp(TIME, grid, curve) for curve in survival)
    return {
        "theta": brentq(score, -2, 2),
        "risk difference": treated - control,
        "survival, treated": 1 - treated,
    }


def with_option(option: str, rng: np.random.Generator) -> dict[str, Any]:
    """Draw a cohort that needs one option of the models, as their arguments."""
    x, propensity, rate = pool(BASE)
    sickness, more = _standardized(np.log(rate)), dict[str, Any]()
    # With sampling weights, the sick are sampled more often.
    chance = np.exp(0.5 * sickness * (option == "sampling weights"))
    rows = rng.choice(len(x), SUBJECTS, p=chance / chance.sum())
    arm = (rng.random(SUBJECTS) < propensity[rows]).astype(int)
    lifetime, dropout = rng.exponential(1 / rate[rows]), DROPOUT
    match option:
        case "three arms":
            odds = propensity[rows] / (1 - propensity[rows])
            logs = np.log([np.ones(SUBJECTS), 1.5 * odds, np.sqrt(odds)])
            arm, more["reference"] = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0), 0
        case "effect in the treated" | "effect in controls":
            more["estimand"] = "att" if option == "effect in the treated" else "atc"
        case "sampling weights":
            more["sampling_weights"] = 1 / chance[rows]
        case "60 clusters":
            more["cluster"] = cluster = rng.integers(60, size=SUBJECTS)
            lifetime *= rng.lognormal(0, 0.5, 60)[cluster]
        case "20 clusters, treated whole":
            more["cluster"] = cluster = np.where(
                arm, *rng.integers([[0], [8]], [[8], [20]], (2, SUBJECTS))
            )
            lifetime *= rng.lognormal(0, 0.3, 20)[cluster]
        case "weights for censoring":
            dropout = 2 * DROPOUT * np.exp(0.6 * sickness[rows] * arm)
            more["censoring"] = sickness[rows, None]
    cohort = _followed(lifetime, rng, dropout) | {"treatment": arm, "exog": x[rows]}
    if option == "two causes":
        # The other cause is more common in those who are unlikely to be treated.
        other = rng.exponential(4 * np.exp(0.7 * _standardized(logit(propensity))[rows]))
        cohort["event"] = np.where(other < cohort["time"], 2, cohort["event"])
        cohort["time"], more["cause"] = np.minimum(other, cohort["time"]), 1
    if option == "delayed entry":
        cohort["entry"] = np.maximum(rng.uniform(-0.4, 0.6, SUBJECTS), 0)
        cohort = {name: x[cohort["entry"] < cohort["time"]] for name, x in cohort.items()}
    return cohort | more


def trial(name: str, rng: np.random.Generator) -> dict[str, Any]:
    """Randomise anew the subjects of one trial, whose outcomes stay as they are."""
    n, n_terms, sites = TRIALS[name]
    fixed, (x, _, rate) = np.random.default_rng(n), pool(Design(n, n_terms))
    rows = fixed.integers(len(x), size=n)
    terms, lifetime, arm = x[rows], fixed.exponential(1 / rate[rows]), rng.integers(2, size=n)
    if sites:
        site = np.arange(n) * sites // n
        terms = np.column_stack([terms, site[:, None] == np.arange(1, sites)])
        lifetime *= fixed.lognormal(0, 0.5, sites)[site]
        arm = rng.permuted(np.tile([0, 0, 1, 1], (n // 4, 1)), axis=1).ravel()
    return _followed(lifetime, fixed) | {"treatment": arm, "exog": terms}


def theta(fit: tuple[str, ...], cohort: dict[str, Any]) -> pd.DataFrame:
    ratio = wsurv.HazardRatio(**cohort).fit(*fit)
    values = [ratio.params.iloc[0], ratio.bse.iloc[0], *ratio.conf_int().iloc[0]]
    return pd.DataFrame([values], ["theta"], COLUMNS)


def effects(fit: tuple[str, ...], cohort: dict[str, Any]) -> pd.DataFrame:
    table, options = theta(fit, cohort), {x: cohort[x] for x in cohort if x != "cause"}
    kind = wsurv.CumulativeIncidence if "cause" in cohort else wsurv.SurvivalCurves
    curves: Any = kind(**options).fit(*fit)
    table.loc["risk difference"] = curves.contrast(TIME, kind="risk_difference")[COLUMNS].iloc[0]
    if len(cohort) == 4:
        table.loc["survival, treated"] = curves.survival(TIME)[COLUMNS].iloc[1]
    return table


def main(jobs: int, share: float = 1.0) -> None:
    tables: dict[tuple[str, str], pd.DataFrame] = {}

    def add(
        key: tuple[str, str],
        draw: Callable[..., Any],
        analysis: Callable[..., pd.DataFrame],
        fits: dict[str, tuple[str, ...]],
        runs: int,
        truth: dict[str, float],
    ) -> None:
        analyses = {name: functools.partial(analysis, fit) for name, fit in fits.items()}
        number, generate = len(tables), functools.partial(draw, key[1])
        rows = resumable(
            f"prognostic_{number}", analyses, generate, runs, share, SEED + number, jobs
        )
        tables[key] = with_median_length(rows, truth)

    nothing = {"theta": 0.0, "risk difference": 0.0}
    for name in STRAINS:
        fits = {x: FITS[x] for x in ("cal_prognostic", "default", "ml")}
        add(("strain", name), strained, effects, fits, RUNS, true_values(name))
    for name in OPTIONS:
        fits = {"cal_prognostic": FITS["cal_prognostic"]}
        add(("option", name), with_option, effects, fits, RUNS, nothing)
    for name in TRIALS:
        fits = {x: FITS[x] for x in ("cal_prognostic", "default")} | {"unadjusted": ("unweighted",)}
        add(("trial", name), trial, theta, fits, TRIAL_RUNS, nothing)
    save("prognostic", pd.concat(tables, names=["study", "design"]))
