"""Weights that change over follow-up: for adherence, and for censoring.

Adherence. Age and sex confound the arm. A lab value is measured at 12 visits, follows its last
value and age, and falls while the drug is taken. A high value raises the chance of death, and from
the second visit on that of a switch to the other arm's treatment, more so among controls. The
truth is that of 4 million subjects in each arm who never switch.

Censoring. There is one row for each subject, with continuous times and two competing causes. Two
of four confounders raise the rate of dropping out, which rises with time and is higher under
treatment. The study ends at time 3. The truth is a sum over a pool of subjects.

Grouping. Censoring times are grouped into periods. What that does to an estimate is shown in very
large cohorts, against weights that change at every event time under the true model of dropping out.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

import wsurv
from validation.study import resumable, save
from wsurv._typing import Floats
from wsurv.simulation import summarize

SEED, RUNS, SIZES, VISITS = 2222, 1000, (500, 2000), 12
# How strongly the lab value drives switching, or the confounders drive dropping out.
STRENGTHS = {"moderate": 0.5, "heavy": 1.0}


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
