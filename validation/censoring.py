"""Censoring that depends on covariates.

The large design has 1,500 subjects followed for 8 periods. x1 and x2 are uniform on (-1, 1), and
x3 is -0.5 or 0.5. Treatment, the event and censoring follow the logistic models below, and x1 and
x2 drive all three. A right model has all three covariates, and a wrong one x3 alone. The level of
the test comes from a second censoring time, which ignores the covariates. This design names the
variances without the correction for leverage, of which it has next to none.

The hard designs have ten `mixed_terms`, which drive all three models, and a quarter treated. One
has 400 subjects, and the other 1,000 with poor overlap. A wrong model lacks the two normal terms.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv
from validation.study import resumable, save
from validation.terms import mixed_terms
from wsurv._typing import Floats, Ints
from wsurv.simulation import summarize

SEED, RUNS, SUBJECTS, PERIODS = 0, 1000, 1500, 8
TIMES = [4, 8]
RIGHT, WRONG = ["x1", "x2", "x3"], ["x3"]
UNCORRECTED = {"aipw": "aipw", "aipw_cal": "aipw", "ipw": "stacked", "ice": "stacked"}


def event_hazard(x: Floats, treatment: Ints) -> Floats:
    """Return the hazard of each subject (rows) in each period."""
    linear = x @ [1.4, 1.0, 0.5] - 0.4 * treatment
    return expit(linear[:, None] - 2.4 + 0.05 * np.arange(PERIODS))


def censoring_hazard(x: Floats, treatment: Ints) -> Floats:
    linear = x @ [1.0, 0.6, 0.0] + 0.3 * treatment
    return expit(linear[:, None] - 2.7 + np.zeros(PERIODS))


def generate(rng: np.random.Generator) -> pd.DataFrame:
    """Draw one data set."""
    x = np.column_stack([rng.uniform(-1, 1, (SUBJECTS, 2)), rng.integers(2, size=SUBJECTS) - 0.5])
    treatment = (rng.random(SUBJECTS) < expit(x @ [0.6, 0.4, -0.4])).astype(int)

    def first(hazard: Floats) -> Ints:
        return 1 + np.cumprod(rng.random(hazard.shape) >= hazard, axis=1).sum(axis=1)

    data = pd.DataFrame(x, columns=RIGHT).assign(treatment=treatment)
    failure = first(event_hazard(x, treatment))
    for suffix, drivers in {"": x, "_null": 0 * x}.items():
        censoring = np.minimum(first(censoring_hazard(drivers, treatment)), PERIODS)
        data[f"time{suffix}"] = np.minimum(failure, censoring)
        data[f"event{suffix}"] = failure <= censoring
    return data.assign(sampling_weight=rng.uniform(0.5, 2.0, SUBJECTS))


def true_values() -> dict[str, float]:
    """Integrate survival over the covariates by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x = np.stack(np.meshgrid(nodes, nodes, [-0.5, 0.5], indexing="ij"), axis=-1).reshape(-1, 3)
    mass = np.repeat(np.outer(weights, weights), 2) / 8
    truth = {}
    for arm in (0, 1):
        survival = mass @ np.cumprod(1 - event_hazard(x, np.full(len(x), arm)), axis=1)
        truth |= {f"S{arm}({time})": float(survival[time - 1]) for time in TIMES}
    return truth | {f"difference({PERIODS})": truth[f"S1({PERIODS})"] - truth[f"S0({PERIODS})"]}


def _arrays(data: pd.DataFrame, suffix: str = "") -> list[np.ndarray]:
    return [data[name].to_numpy() for name in (f"time{suffix}", f"event{suffix}", "treatment")]


def _targets(curves: wsurv.SurvivalCurvesResults) -> pd.DataFrame:
    table = pd.concat([curves.survival(TIMES), curves.contrast(PERIODS)])
    names = [f"S{arm}({time})" for arm in (0, 1) for time in TIMES] + [f"difference({PERIODS})"]
    return table[["estimate", "se", "lower", "upper"]].set_axis(names)


def weighted(method: str, cov_type: str, data: pd.DataFrame) -> pd.DataFrame:
    model = wsurv.SurvivalCurves(*_arrays(data), data[RIGHT].to_numpy())
    return _targets(model.fit(method, cov_type))


def modelled(
    method: str, weighting: list[str], outcome: list[str], data: pd.DataFrame
) -> pd.DataFrame:
    """Fit with the terms `weighting` in both the propensity and the censoring model."""
    terms = data[weighting].to_numpy()
    model = wsurv.AIPWSurvivalCurves(*_arrays(data), terms, outcome=data[outcome].to_numpy())
    return _targets(model.fit(method, UNCORRECTED[method]))


def tested(suffix: str, weights: str | None, data: pd.DataFrame) -> pd.DataFrame:
    model = wsurv.SurvivalCurves(
        *_arrays(data, suffix),
        data[RIGHT].to_numpy(),
        sampling_weights=None if weights is None else data[weights].to_numpy(),
    )
    pvalue = model.fit("unweighted").censoring_test().pvalue
    return pvalue.to_frame().set_axis(["arm 0", "arm 1"])


ANALYSES = {
    "weighted Kaplan-Meier": functools.partial(weighted, "ml", "stacked"),
    "cal_lin": functools.partial(weighted, "cal_lin", "calibrated"),
    "aipw": functools.partial(modelled, "aipw", RIGHT, RIGHT),
    "aipw, outcome wrong": functools.partial(modelled, "aipw", RIGHT, WRONG),
    "aipw, propensity and censoring wrong": functools.partial(modelled, "aipw", WRONG, RIGHT),
    "aipw, all wrong": functools.partial(modelled, "aipw", WRONG, WRONG),
    "aipw_cal": functools.partial(modelled, "aipw_cal", RIGHT, RIGHT),
    "ipw": functools.partial(modelled, "ipw", RIGHT, RIGHT),
    "ice": functools.partial(modelled, "ice", RIGHT, RIGHT),
    "censoring_test, power": functools.partial(tested, "", None),
    "censoring_test, level": functools.partial(tested, "_null", None),
    "censoring_test, level with sampling weights": functools.partial(
        tested, "_null", "sampling_weight"
    ),
}


# Each hard design's subjects, and the SD and mean of its log odds of treatment.
HARD = {"small": (400, 0.8, -1.25), "poor overlap": (1000, 1.3, -1.45)}
HARD_RUNS = {"small": 1000, "poor overlap": 500}
_SLOPES = np.ones(10) / np.sqrt(10)
Arrays = tuple[np.ndarray, ...]


def _hard_hazard(x: Floats, treatment: Ints | int) -> Floats:
    signs = np.where(np.arange(10) % 4 == 3, -1, 1)
    return expit(-2.6 + 0.7 * x @ (signs * _SLOPES) - 0.4 * treatment)


def generate_hard(design: str, rng: np.random.Generator) -> Arrays:
    n, spread, mean = HARD[design]
    x = mixed_terms(n, 10, rng)
    treatment = (rng.random(n) < expit(mean + spread * x @ _SLOPES)).astype(int)
    failure = rng.geometric(_hard_hazard(x, treatment))
    dropout = rng.geometric(expit(-3 + 0.4 * x @ _SLOPES + 0.3 * treatment))
    censoring = np.minimum(dropout, PERIODS)
    return np.minimum(failure, censoring), failure <= censoring, treatment, x


def hard_truth() -> dict[str, float]:
    """Average over two million subjects, which leaves an error under 0.0001."""
    x = mixed_terms(2_000_000, 10, np.random.default_rng(SEED))
    control, treated = (np.mean((1 - _hard_hazard(x, arm)) ** PERIODS) for arm in (0, 1))
    return {f"difference({PERIODS})": float(treated - control)}


def hard_fit(method: str, data: Arrays, *, wrong: bool = False, **options: Any) -> pd.DataFrame:
    outcome = np.delete(data[3], [0, 5], axis=1) if wrong else None
    curves = wsurv.AIPWSurvivalCurves(*data, outcome=outcome).fit(method, **options)
    # Plain intervals judge the variance alone, without the allowance for few events.
    return curves.contrast(PERIODS)[["estimate", "se"]].set_axis([f"difference({PERIODS})"])


def hard_analyses(design: str) -> dict[str, Callable[[Arrays], pd.DataFrame]]:
    """Name each analysis "model: variant"."""
    models = {method: functools.partial(hard_fit, method) for method in UNCORRECTED}
    if design != "small":
        models = {method: models[method] for method in ("aipw", "ice")}
    analyses = {}
    for method, fit in models.items():
        analyses[f"{method}: default"] = fit
        analyses[f"{method}: uncorrected"] = functools.partial(fit, cov_type=UNCORRECTED[method])
        analyses[f"{method}: unweighted"] = functools.partial(fit, weighted_hazards=False)
    if design != "small":
        for method, fit in models.items():
            wrong, name = functools.partial(fit, wrong=True), f"{method}, outcome wrong"
            analyses[f"{name}: default"] = wrong
            analyses[f"{name}: unweighted"] = functools.partial(wrong, weighted_hazards=False)
    return analyses


def hard_designs(jobs: int, share: float = 1.0) -> None:
    truth, tables = hard_truth(), {}
    for design in HARD:
        draw, name = functools.partial(generate_hard, design), f"censoring-{design.split()[0]}"
        rows = resumable(name, hard_analyses(design), draw, HARD_RUNS[design], share, SEED, jobs)
        tables[design] = summarize(rows, truth)
    save("censoring_hard", pd.concat(tables, names=["design"]))


def main(jobs: int, share: float = 1.0) -> None:
    hard_designs(jobs, share)
    rows = resumable("censoring", ANALYSES, generate, RUNS, share, SEED, jobs)
    save("censoring", summarize(rows, true_values()))
