"""How often the checks of a fit raise an alarm, with a right model and with a wrong one.

A third of the terms are normal. The rest are binary, with prevalences from 3% to 50%. All drive
treatment and the event, and treatment has no effect. With good overlap the log odds of treatment
have a standard deviation of 0.7. A wrong model lacks a square, a step or a product.

The study of the variances draws each cohort's size, terms, arms and overlap at random.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import wsurv
from validation.study import resumable, save
from wsurv.core.sampling import SamplingDesign
from wsurv.estimators.diagnostics.agreement import score_agreement

SEED, RUNS, VARIANCE_RUNS = 3000, 1000, 2000
CLUSTER_SIZE = 20
# The words by which each warning is known.
WARNINGS = {
    "distributions": "differ in the distribution",
    "dominate": "A few subjects dominate",
    "variance": "likely to be too narrow",
}

_NO_NUMBERS = pd.DataFrame({"pvalue": np.nan}, ["weights"])


@dataclass(frozen=True)
class Design:
    n: int
    terms: int
    treated: float
    spread: float = 0.7
    # "weights" or "clusters", or what the model lacks: "square", "step" or "product".
    feature: str = ""

    @property
    def is_wrong(self) -> bool:
        return self.feature in ("square", "step", "product")


DESIGNS = [
    Design(200, 5, 0.5),
    Design(400, 10, 0.25),
    Design(500, 5, 0.1),
    Design(1000, 30, 0.25),
    Design(3000, 10, 0.1),
    Design(1000, 6, 0.25, feature="weights"),
    Design(1000, 6, 0.25, feature="clusters"),
    *(Design(1000, 6, 0.4, feature=feature) for feature in ("square", "step", "product")),
]


def generate(design: Design, rng: np.random.Generator) -> dict[str, Any]:
    """Draw the arguments of a model."""
    n, n_normal = design.n, max(design.terms // 3, 1)
    prevalence = np.geomspace(0.03, 0.5, design.terms - n_normal)
    binary = rng.random((n, len(prevalence))) < prevalence
    x, chance, options = (
        np.column_stack([rng.normal(size=(n, n_normal)), binary]),
        rng.random(n),
        {},
    )
    if design.feature == "clusters":
        # A cluster shares half the variance of one term, and the luck that decides treatment.
        options["cluster"] = cluster = np.arange(n) // CLUSTER_SIZE
        x[:, 0] = (x[:, 0] + rng.normal(size=n)[cluster]) / np.sqrt(2)
        chance = chance[cluster]
    scaled = np.column_stack(
        [x[:, :n_normal], 0.6 * (binary - prevalence) / np.sqrt(prevalence * (1 - prevalence))]
    ) / np.sqrt(n_normal + 0.36 * len(prevalence))
    lacking = {
        "square": 0.5 * (x[:, 0] ** 2 - 1),
        "step": -2.0 * (x[:, 0] > 1),
        "product": 0.6 * x[:, 0] * x[:, 1],
    }.get(design.feature, 0.0)
    # The intercept keeps the share treated near its aim, whatever the spread.
    intercept = logit(design.treated) * (1 + 0.17 * design.spread**2)
    treatment = chance < expit(intercept + design.spread * scaled.sum(axis=1) + lacking)
    if design.feature == "weights":
        options["sampling_weights"] = rng.lognormal(0, 0.5, n) * np.where(treatment, 1, 3)
    failure = rng.exponential(np.exp(-0.6 * scaled @ rng.choice([1, 1, -1], design.terms)))
    censoring = rng.uniform(0, 3, n)
    follow_up = {"time": np.minimum(failure, censoring), "event": failure <= censoring}
    return {**follow_up, "treatment": treatment, "exog": x, **options}


def any_design(rng: np.random.Generator) -> dict[str, Any]:
    """Draw a design with 20 treated or more, and two for each term; then draw from it."""
    while True:
        n, terms = rng.choice([100, 200, 400, 800, 1600]), rng.choice([3, 5, 10, 20, 40])
        design = Design(n, terms, rng.choice([0.1, 0.25, 0.5]), rng.choice([0.4, 0.8, 1.5]))
        if n * design.treated >= max(20, 2 * terms):
            return generate(design, rng) | {"estimand": str(rng.choice(["ate", "att"]))}


def theta(method: str | None, cov_type: str | None, data: Any, **options: Any) -> pd.DataFrame:
    fit = wsurv.HazardRatio(**data, **options).fit(method, cov_type)
    return pd.DataFrame({"estimate": fit.params.iloc[0], "se": fit.bse.iloc[0]}, ["theta"])


def calibrated(estimand: str, data: dict[str, Any]) -> pd.DataFrame:
    """Fit the weights alone, for their warnings: the default variance has none."""
    baseline = {name: value for name, value in data.items() if name not in ("time", "event")}
    wsurv.PropensityScore(**baseline, estimand=estimand).fit()
    return _NO_NUMBERS


def agreement(data: dict[str, Any]) -> pd.DataFrame:
    """The test in ``diagnostics()``, which is the same for every estimand and method."""
    terms = np.column_stack([np.ones(len(data["exog"])), data["exog"]])
    weights = data.get("sampling_weights", terms[:, 0])
    test = score_agreement(terms, data["treatment"], weights, SamplingDesign(data.get("cluster")))
    return pd.DataFrame({"pvalue": test.pvalue if test else np.nan}, ["scores"])


def _warned(rows: pd.DataFrame) -> pd.DataFrame:
    text = rows["warning"].astype("string").fillna("")
    return pd.DataFrame({kind: text.str.contains(words) for kind, words in WARNINGS.items()})


def alarms(design: Design, seed: int, jobs: int, share: float) -> pd.DataFrame:
    """Return the share of runs with each warning, by fit."""
    analyses = {}
    for estimand in ["ate"] if design.is_wrong else ["ate", "att"]:
        analyses[f"{estimand} calibrated"] = functools.partial(calibrated, estimand)
        if not design.is_wrong:
            analyses[f"{estimand} ml"] = functools.partial(theta, "ml", None, estimand=estimand)
    draw = functools.partial(generate, design)
    every = {**analyses, "agreement": agreement}
    rows = resumable(f"diagnostics-{seed}", every, draw, RUNS, share, seed, jobs)
    tests, fits = rows[rows["estimator"] == "agreement"], rows[rows["estimator"] != "agreement"]
    warned = _warned(fits)
    warned = warned.assign(any=warned.any(axis=1), failed=fits["error"].notna())
    table = warned.groupby(fits["estimator"].rename("fit"), sort=False).mean().astype(float)
    return table.assign(scores=(tests["pvalue"] < 0.05).mean(), runs=len(tests), **vars(design))


def variances(jobs: int, share: float) -> pd.DataFrame:
    """Return the coverage of theta = 0 in the runs with the warning, and in those without."""
    fits = [(None, "calibrated"), ("ml", "stacked"), ("ml", "survival_robust")]
    analyses = {name: functools.partial(theta, method, name) for method, name in fits}
    analyses["default"] = functools.partial(theta, None, None)
    rows = resumable(
        "diagnostics-variances", analyses, any_design, VARIANCE_RUNS, share, SEED, jobs
    )
    rows = rows.assign(
        warned=_warned(rows)["variance"], covers=(rows["lower"] <= 0) & (rows["upper"] >= 0)
    )
    default = rows[rows["estimator"] == "default"].set_index("run")["covers"]
    rows = rows[rows["error"].isna() & (rows["estimator"] != "default")]
    groups = rows.assign(default=rows["run"].map(default)).groupby(["estimator", "warned"])
    return groups.agg(
        runs=("run", "size"), coverage=("covers", "mean"), default=("default", "mean")
    )


def main(jobs: int, share: float = 1.0) -> None:
    tables = [alarms(design, SEED + 1 + at, jobs, share) for at, design in enumerate(DESIGNS)]
    save("diagnostics", pd.concat(tables))
    save("diagnostics_variances", variances(jobs, share))
