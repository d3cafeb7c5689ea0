"""``refit``, ``cal_prognostic`` and ``fit("ml")``, "stacked", where confounders are many and weak.

Each data set has 1,000 subjects and 200 `mixed_terms`, all of them confounders. A quarter are
treated. The log odds of treatment have an SD of 0.8, and the log hazards one of 0.6. Treatment
does nothing, and censoring is uniform. A term's two slopes are in proportion, and the designs
differ in how they are spread:

- "1/j": the slopes fall off as 1/j.
- "equal": they are all of one size, and a quarter of the terms bias the other way.
- "equal, one way": all terms bias the same way, which is the worst case for any selection.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv
from validation.hard import FITS, fitted
from validation.study import resumable, save
from validation.terms import mixed_terms
from wsurv.simulation import summarize

SEED, SUBJECTS, TERMS = 2027, 1000, 200
RUNS = {"1/j": 1000, "equal": 1000, "equal, one way": 250}
# The runs of the fits without a lasso.
PLAIN_RUNS = 400
# About half of the subjects survive past it.
TIME = 0.7
TARGETS = ["theta", "survival difference"]
_RANKS = np.arange(1, TERMS + 1)
# The slopes in the treatment model, and the signs that turn them into those of the hazard.
DESIGNS = {
    "1/j": (1 / _RANKS, 1),
    "equal": (np.ones(TERMS), np.where(_RANKS % 4, 1, -1)),
    "equal, one way": (np.ones(TERMS), 1),
}


def generate(design: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return time, event, treatment and terms."""
    sizes, signs = DESIGNS[design]
    x, slopes = mixed_terms(SUBJECTS, TERMS, rng), sizes / np.linalg.norm(sizes)
    treatment = rng.random(SUBJECTS) < expit(-1.25 + 0.8 * x @ slopes)
    failure = rng.exponential(np.exp(-0.6 * x @ (signs * slopes)))
    censoring = rng.uniform(0, 2, SUBJECTS)
    return np.minimum(failure, censoring), failure <= censoring, treatment, x


def refit(data: tuple[np.ndarray, ...]) -> pd.DataFrame:
    time, event, treatment, x = data
    score = wsurv.PropensityScore(treatment, x).fit_regularized()
    theta, curves = (
        model(time, event, treatment, propensity=score).fit_regularized()
        for model in (wsurv.HazardRatio, wsurv.SurvivalCurves)
    )
    return _table(curves, theta)


def plain(fit: tuple[str, ...], data: tuple[np.ndarray, ...]) -> pd.DataFrame:
    return _table(*fitted(fit, *data))


def _table(curves: Any, theta: Any) -> pd.DataFrame:
    columns = ["estimate", "se", "lower", "upper"]
    of_theta = [theta.params.item(), theta.bse.item(), *theta.conf_int().iloc[0]]
    return pd.DataFrame([of_theta, curves.contrast(TIME)[columns].to_numpy()[0]], TARGETS, columns)


def cell(design: str, jobs: int, share: float = 1.0) -> pd.DataFrame:
    name, draw = f"many-terms-{list(DESIGNS).index(design)}", functools.partial(generate, design)
    rows = resumable(name, {"refit": refit}, draw, RUNS[design], share, SEED, jobs)
    analyses = {x: functools.partial(plain, FITS[x]) for x in ("cal_prognostic", "stacked")}
    rows = pd.concat([rows, resumable(name, analyses, draw, PLAIN_RUNS, share, SEED, jobs)])
    return summarize(rows, dict.fromkeys(TARGETS, 0.0))


def main(jobs: int, share: float = 1.0) -> None:
    tables = {design: cell(design, jobs, share) for design in DESIGNS}
    save("many_terms", pd.concat(tables, names=["design"]))
