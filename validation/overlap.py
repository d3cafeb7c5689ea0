"""Events beyond the overlap: how often the fit warns of them, and whether its remedies cover.

There are 1,000 subjects and 20 binary conditions, with prevalences of 3% to 30%. In the severely
ill, who are 4.5% of all, each is 40 points more common. The log odds of treatment and the log
rate of the event rise with the number of conditions, with standard deviations of 1.5 and 1.2.
A quarter are treated, and the risk is 10%. So nearly all the severely ill are treated, and they
have many of the events. Treatment does nothing, so the truth is 0 in every population.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import wsurv
from validation.hard import DROPOUT, END, TIME
from validation.study import resumable, save
from wsurv._typing import Floats
from wsurv.simulation import summarize

SEED, RUNS, SUBJECTS = 2121, 1000, 1000
TARGETS = ["theta", "risk difference", "restricted mean"]
# The standard deviation of the log odds of treatment.
DESIGNS = {"poor overlap": 1.5, "good overlap": 0.5}


@functools.cache
def pool(spread: float) -> tuple[Floats, Floats, Floats]:
    """Return the terms, the probability of treatment and the event rate."""
    rng = np.random.default_rng(0)
    severe = rng.random((40_000, 1)) < 0.045
    terms = 1.0 * (rng.random((40_000, 20)) < np.geomspace(0.03, 0.3, 20) + 0.4 * severe)
    count = terms.sum(axis=1)
    severity = (count - count.mean()) / count.std()
    shift = brentq(lambda a: expit(a + spread * severity).mean() - 0.25, -9, 9)
    rate = np.exp(1.2 * severity)
    scale = brentq(lambda s: -np.expm1(-s * rate * TIME).mean() - 0.1, 0, 9)
    return terms, expit(shift + spread * severity), scale * rate


def generate(spread: float, rng: np.random.Generator) -> tuple[Any, ...]:
    terms, propensity, rate = pool(spread)
    rows = rng.integers(len(terms), size=SUBJECTS)
    treated = (rng.random(SUBJECTS) < propensity[rows]).astype(int)
    lifetime = rng.exponential(1 / rate[rows])
    time = np.minimum(lifetime, np.minimum(rng.exponential(1 / DROPOUT, SUBJECTS), END))
    return time, time == lifetime, treated, terms[rows]


def analysis(fit: Callable[..., Any], cohort: tuple[Any, ...]) -> pd.DataFrame:
    curves, ratio = (
        fit(functools.partial(kind, *cohort)) for kind in (wsurv.SurvivalCurves, wsurv.HazardRatio)
    )
    warned = any(note.code == "events_beyond_the_overlap" for note in curves.record.warnings)
    rows = [
        [*ratio.params, *ratio.bse, *ratio.conf_int().iloc[0]],
        curves.contrast(TIME, "risk_difference").to_numpy()[0, 1:5],
        curves.rmst(TIME).to_numpy()[2, :4],
        [warned, 0, 0, 0],
    ]
    return pd.DataFrame(rows, [*TARGETS, "warned"], ["estimate", "se", "lower", "upper"], float)


FITS: dict[str, Callable[..., Any]] = {
    "default": lambda model: model().fit(),
    "ml": lambda model: model().fit("ml", "survival_robust"),
    "ato": lambda model: model(estimand="ato").fit(),
    "trimmed": lambda model: model().fit().trimmed(),
    "cal_prognostic": lambda model: model().fit("cal_prognostic"),
    "stacked": lambda model: model().fit("ml"),
}


def main(jobs: int, share: float = 1.0) -> None:
    tables = {}
    for number, (name, spread) in enumerate(DESIGNS.items()):
        fits = FITS if name == "poor overlap" else {"default": FITS["default"]}
        analyses = {label: functools.partial(analysis, fit) for label, fit in fits.items()}
        draw = functools.partial(generate, spread)
        rows = resumable(f"overlap_{number}", analyses, draw, RUNS, share, SEED + number, jobs)
        flags, rows = rows[rows["target"].isin(["warned"])], rows[~rows["target"].isin(["warned"])]
        default = rows[rows["estimator"] == "default"]
        warned = default["run"].isin(flags.query("estimator == 'default' and estimate > 0")["run"])
        if name == "poor overlap":
            parts = np.where(warned, "default, warned", "default, not warned")
            rows = pd.concat([rows, default.assign(estimator=parts)])
        table = summarize(rows, dict.fromkeys(TARGETS, 0.0))
        rates = flags.groupby("estimator")["estimate"].mean().rename("warned_of_overlap")
        tables[name] = table.join(rates, on="estimator")
    save("overlap", pd.concat(tables, names=["design"]))
