"""Three and four arms of unequal size: coverage, simultaneous coverage and joint tests.

Two confounders are standard normal, and four binary with prevalences of 5% to 50%. Treatment
follows a multinomial logistic model, and lifetimes are exponential, with a rate that depends on
the confounders and the arm. Censoring is uniform. True values are sums over a fixed pool of
subjects, from which each cohort is drawn.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.optimize import fsolve
from scipy.special import softmax

import wsurv
from validation.study import resumable, save
from wsurv._typing import Floats
from wsurv.simulation import summarize

SEED, RUNS, SUBJECTS, TIME, END = 1212, 1000, 1000, 1.0, 3.0
LOG_RATIOS = np.array([0.0, -0.4, 0.3, -0.2])
# A row for each arm: its intercept, and its slopes on the confounders.
TREATMENT = np.array(
    [
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [-0.4, 0.5, -0.3, 0.4, 0.0, -0.4, 0.3],
        [-1.0, -0.4, 0.4, 0.5, 0.4, 0.0, -0.3],
        [-0.7, 0.3, 0.4, -0.3, 0.0, 0.4, 0.0],
    ]
)
FITS = {"default": (None, "ate"), "ml": ("ml", "ate"), "default, ATT": (None, "att")}


@functools.cache
def pool(n_arms: int) -> tuple[Floats, Floats, Floats]:
    """Return the terms, each arm's probability, and the event rate in the reference arm."""
    rng = np.random.default_rng(0)
    x = np.hstack([rng.normal(size=(20_000, 2)), rng.random((20_000, 4)) < [0.05, 0.1, 0.3, 0.5]])
    chances = softmax(TREATMENT[:n_arms, 0] + x @ TREATMENT[:n_arms, 1:].T, axis=1)
    return x, chances, 0.4 * np.exp(x @ [0.5, -0.4, 0.6, 0.4, -0.3, 0.2])


def generate(n_arms: int, rng: np.random.Generator) -> dict[str, Any]:
    rows = rng.integers(len(pool(n_arms)[0]), size=SUBJECTS)
    x, chances, rate = (values[rows] for values in pool(n_arms))
    arm = (rng.random((SUBJECTS, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    cohort: dict[str, Any] = {"terms": x, "arm": arm}
    for name, effect in {"effect": LOG_RATIOS[arm], "null": 0.0}.items():
        lifetime = rng.exponential(np.exp(-effect) / rate)
        time = np.minimum(lifetime, rng.uniform(0, END, SUBJECTS))
        cohort[name] = time, time == lifetime
    return cohort


@functools.cache
def true_values(n_arms: int, estimand: str) -> dict[str, float]:
    _, chances, rate = pool(n_arms)
    share = chances[:, 1] if estimand == "att" else np.ones(len(rate))
    grid, share = np.linspace(0, END, 301), share / share.sum()
    rates = np.exp(LOG_RATIOS[:n_arms])[:, None, None] * rate
    each = np.exp(-grid[:, None] * rates)
    survival, density = each @ share, (each * rates) @ share

    def score(theta: Floats) -> Floats:
        expected = survival * np.exp(np.append(0, theta))[:, None]
        excess = density - expected / expected.sum(axis=0) * density.sum(axis=0)
        return trapezoid(excess * (1 - grid / END), grid)[1:]

    risks = 1 - survival[:, np.searchsorted(grid, TIME - 1e-9)]
    values = {"hazard ratio": np.exp(fsolve(score, LOG_RATIOS[1:n_arms]))}
    values["risk difference"] = risks[1:] - risks[0]
    truth = {f"{name} {a}": x for name, own in values.items() for a, x in enumerate(own, 1)}
    return truth | {"all pairs at once": 0.0}


def analysis(method: str | None, estimand: str, cohort: dict[str, Any]) -> pd.DataFrame:
    arm, n_arms = cohort["arm"], cohort["arm"].max() + 1
    options = {"reference": 0, "estimand": estimand, "treated": 1}
    score = wsurv.PropensityScore(arm, cohort["terms"], **options).fit(method)
    curves, ratios, null_curves, null_ratios = (
        kind(*cohort[outcome], arm, propensity=score).fit()
        for outcome in ("effect", "null")
        for kind in (wsurv.SurvivalCurves, wsurv.HazardRatio)
    )
    tables = {
        "hazard ratio": ratios.hazard_ratio(),
        "risk difference": curves.contrast(TIME, "risk_difference"),
    }
    columns = ["estimate", "se", "lower", "upper"]
    rows = {
        f"{name} {a}": [*row, np.nan]
        for name, table in tables.items()
        for a, row in enumerate(table[columns].to_numpy(), 1)
    }
    # All pairs cover if 0 lies between the highest lower and the lowest upper limit of the errors.
    truth = true_values(n_arms, estimand)
    risks = np.array([0, *(truth[f"risk difference {a}"] for a in range(1, n_arms))])
    pairs = curves.contrast(TIME, "risk_difference", pairs="all", simultaneous=True)
    true = risks[pairs["arm"]] - risks[pairs["reference"]]
    limits = max(pairs["lower"] - true), min(pairs["upper"] - true)
    rows["all pairs at once"] = [0.0, 0.0, *limits, np.nan]
    tests = {
        "Wald test of theta": null_ratios.wald_test(),
        "log-rank test": null_curves.logrank_test(),
        "Wald test of survival": null_curves.wald_test(TIME),
    }
    rows |= {name: [*[np.nan] * 4, test.pvalue] for name, test in tests.items()}
    return pd.DataFrame(list(rows.values()), list(rows), [*columns, "pvalue"])


def main(jobs: int, share: float = 1.0) -> None:
    analyses = {name: functools.partial(analysis, *fit) for name, fit in FITS.items()}
    tables = {}
    for n_arms in (3, 4):
        draw = functools.partial(generate, n_arms)
        rows = resumable(f"arms_{n_arms}", analyses, draw, RUNS, share, SEED + n_arms, jobs)
        truth = {
            (fit, target): value
            for fit, (_, estimand) in FITS.items()
            for target, value in true_values(n_arms, estimand).items()
        }
        tables[n_arms] = summarize(rows, truth)
    save("arms", pd.concat(tables, names=["arms"]))
