"""The level and power of the tests of interaction and of proportional hazards.

A variable with three levels (50%, 30% and 20% of the cohort) and four further confounders decide
treatment. A normal score of the confounders sets each subject's quantile of lifetime, so that the
arms are strongly confounded and yet the marginal hazards are known exactly. Censoring is uniform.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, softmax

import wsurv
from validation.study import resumable, save

SEED, SUBJECTS, TIME, END = 1414, 1200, 1.0, 3.0
RUNS = {"level": 1000, "power": 150}
# A row for each arm: its slopes on the four confounders, and on the two later levels.
TREATMENT = np.array(
    [[0.0] * 6, [0.5, -0.4, 0.3, 0.2, -0.5, 0.4], [-0.3, 0.3, 0.3, 0.0, 0.3, -0.3]]
)
PROGNOSIS = np.array([0.5, -0.4, 0.3, 0.2])
LOG_RATIOS = np.array([0.0, -0.3, 0.2])


@dataclass(frozen=True)
class Design:
    """`risk` is that of the reference arm by `TIME`. Clusters come with sampling weights."""

    risk: float = 0.4
    n_arms: int = 2
    clusters: int = 0
    method: str | None = None


DESIGNS = {
    "plain": Design(),
    "three arms, ml": Design(n_arms=3, method="ml"),
    "30 clusters, sampling weights": Design(clusters=30),
    "few events": Design(risk=0.06),
}


def generate(design: Design, null: bool, rng: np.random.Generator) -> dict[str, Any]:
    level = rng.choice(3, SUBJECTS, p=[0.5, 0.3, 0.2])
    x = rng.normal(size=(SUBJECTS, 4))
    terms = np.column_stack([x + 0.3 * level[:, None], level == 1, level == 2])
    chances = softmax(terms @ TREATMENT[: design.n_arms].T, axis=1)
    arm = (rng.random((SUBJECTS, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    options: dict[str, Any] = {"reference": 0}
    noise = rng.normal(size=SUBJECTS)
    if design.clusters:
        # A cluster's effect differs by arm and not by level, so the levels' errors go together.
        cluster = rng.integers(design.clusters, size=SUBJECTS)
        shared = rng.normal(size=(design.clusters, design.n_arms))[cluster, arm]
        noise = np.sqrt(0.8) * noise + np.sqrt(0.2) * shared
        options |= {"cluster": cluster, "sampling_weights": rng.uniform(0.5, 2, SUBJECTS)}
    # Standard exponential in every level, whatever the arm.
    used = -log_ndtr(x @ PROGNOSIS + np.sqrt(1 - PROGNOSIS @ PROGNOSIS) * noise)
    hazard, modified = -np.log1p(-design.risk) / TIME, (not null) * (arm == 1) * (level == 1)
    # The levels' risks differ, so that equal differences are not equal ratios.
    risks = design.risk * (0.8 + 0.2 * level + 0.4 * LOG_RATIOS[arm] + 0.4 * modified)
    at_ratio = used / (hazard * np.exp(LOG_RATIOS[arm]))
    lifetimes = {
        "ratio": at_ratio * np.exp(-0.5 * modified),
        "risk": used * TIME / -np.log1p(-risks),
        # Under the alternative, arm 1 has Weibull lifetimes of shape 1.25.
        "hazards": at_ratio ** np.where(null | (arm != 1), 1, 1 / 1.25),
    }
    censoring = rng.uniform(0, END, SUBJECTS)
    cohort = {name: (np.minimum(x, censoring), x <= censoring) for name, x in lifetimes.items()}
    return cohort | {"baseline": (arm, terms), "level": level, "options": options}


def analysis(method: str | None, null: bool, cohort: dict[str, Any]) -> pd.DataFrame:
    def model(kind: Any, outcome: str) -> Any:
        return kind(*cohort[outcome], *cohort["baseline"], **cohort["options"])

    ratios = model(wsurv.HazardRatio, "ratio").subgroups(cohort["level"], method=method)
    risks = model(wsurv.SurvivalCurves, "risk").subgroups(
        cohort["level"], times=TIME, method=method
    )
    whole = ratios.overall if null else model(wsurv.HazardRatio, "hazards").fit(method)
    pvalues = {
        "interaction, hazard ratio": ratios.interaction_test()["pvalue"].iloc[0],
        "interaction, risk difference": risks.interaction_test()["pvalue"].iloc[0],
        "proportional hazards": whole.proportional_hazards_test().pvalue,
    }
    unknown = dict.fromkeys(["estimate", "se", "lower", "upper"], np.nan)
    return pd.DataFrame({**unknown, "pvalue": pd.Series(pvalues)})


def main(jobs: int, share: float = 1.0) -> None:
    tables = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        for what, runs in RUNS.items():
            null = what == "level"
            analyses = {"test": functools.partial(analysis, design.method, null)}
            draw, seed = functools.partial(generate, design, null), SEED + 2 * number + null
            rows = resumable(f"subgroups_{number}_{what}", analyses, draw, runs, share, seed, jobs)
            pvalues = rows.groupby("target", sort=False)["pvalue"]
            columns = {"runs": rows["run"].nunique(), "answered": pvalues.count()}
            rejected = pvalues.agg(lambda own: (own.dropna() < 0.05).mean())
            tables[name, what] = pd.DataFrame({**columns, "rejected": rejected})
    save("subgroups", pd.concat(tables, names=["design", "measure"]))
