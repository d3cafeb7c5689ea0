"""The level of tests and the coverage of limits with few events, and with few clusters.

Treatment does nothing, so every contrast has a known value and every rejection is an error. One
standard normal confounder doubles the hazard per unit and, in the weighted fits, raises the log
odds of treatment by 0.7. Follow-up ends at time 1, and a fifth of the subjects leave earlier.

With few events the arms have fixed sizes. With few clusters there are 1,200 subjects with a risk
of about 30%, and each cluster has a log hazard with an SD of 0.4. Unequal clusters have sizes from
1 to 10 in geometric steps. Where treatment varies within clusters, its effect varies among them
around 0, and where it is given by cluster, the confounder describes clusters in part.
Hospitals have lognormal sizes from 2 to 500. Surveys draw from 20,000 people, with chances that are
lognormal with an SD of 0.7, and may oversample those with an event.
Stratified designs have neighbouring clusters in one stratum, and sampling weights of that SD.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.special import expit, ndtri

import wsurv
from validation.study import save
from wsurv._typing import Floats

SEED, RUNS, SUBJECTS = 1010, 1000, 1200
# Here alone the level is close to its limit, and 1,000 runs could not tell on which side.
MORE_RUNS = {"6 equal clusters, treated whole": 4000}
TIMES = (0.5, 1.0)
SLOPE, CONFOUNDING, CLUSTER_SD = np.log(2), 0.7, 0.4
HOSPITALS = [
    (50, True, "unweighted"),
    (50, False, "unweighted"),
    (80, True, "cal_lin"),
    (80, False, "cal_lin"),
]
# The typical chance of being drawn, its multiple for those with an event, and the risk.
SURVEYS = {
    "Survey of 1,000, risk 2%": (0.04, 1, 0.02),
    "Survey of 1,000, risk 2%, cases oversampled 5 times": (0.04, 5, 0.02),
    "Case-cohort, 35 cases": (0.02, 1e6, 0.002),
}
# The clusters' relative sizes, their number in a stratum, those treated whole, and the method.
STRATIFIED = {
    "30 clusters in 15 strata, 3 treated whole": (np.ones(30), 2, [0, 2, 4], "unweighted"),
    "30 clusters in 3 strata, 5 treated whole": (np.ones(30), 10, [0, 1, 2, 3, 10], "cal_lin"),
    "8 clusters in 4 strata, 4 treated whole": (np.ones(8), 2, [0, 2, 4, 6], "unweighted"),
    "30 clusters in 15 strata, treated within": (np.ones(30), 2, [], "cal_lin"),
    "30 clusters in 15 strata, 4 with 70% of subjects, treated within": (
        np.repeat([15.2, 1], [4, 26]), 2, [], "unweighted",
    ),
}  # fmt: skip
_NODES, _MASS = np.polynomial.hermite_e.hermegauss(30)

Cohort = dict[str, Any]


def _risk(rate: float, center: float = 0.0) -> float:
    """Return the risk by time 1 where the confounder has this mean."""
    return float(1 - np.exp(-rate * np.exp(SLOPE * (_NODES + center))) @ _MASS / _MASS.sum())


@functools.cache
def _rate(risk: float) -> float:
    return float(brentq(lambda rate: _risk(rate) - risk, 1e-6, 10))


def _follow(rng: np.random.Generator, rate: Floats) -> Cohort:
    lifetime = rng.exponential(1 / rate)
    time = np.minimum(lifetime, np.minimum(rng.uniform(0, 5, len(rate)), 1))
    return {"time": time, "event": time == lifetime}


def few_events(
    treated: int, controls: int, risk: float, confounded: bool, rng: np.random.Generator
) -> Cohort:
    arm = np.repeat([1, 0], [treated, controls])
    # Normal arms with shifted means make the propensity score logistic.
    shift = CONFOUNDING * confounded
    x = rng.normal(size=len(arm)) + shift * arm
    rate = _rate(risk)
    truth = (treated * _risk(rate, shift) + controls * risk) / len(arm)
    cohort = {"treatment": arm, "exog": x[:, None], "risk": truth}
    return cohort | _follow(rng, rate * np.exp(SLOPE * x))


def survey(chance: float, oversampling: float, risk: float, rng: np.random.Generator) -> Cohort:
    cohort = few_events(5000, 15_000, risk, False, rng)
    chances = chance * rng.lognormal(0, 0.7, 20_000) * np.where(cohort["event"], oversampling, 1)
    drawn = rng.random(20_000) < chances
    sample = {name: cohort[name][drawn] for name in ("treatment", "time", "event")}
    return sample | {"sampling_weights": 1 / np.minimum(chances[drawn], 1), "risk": risk}


def few_clusters(sizes: Floats, within: bool, confounded: bool, rng: np.random.Generator) -> Cohort:
    sizes = rng.permutation(sizes) if np.ptp(sizes) else sizes
    cluster = np.repeat(np.arange(len(sizes)), np.round(sizes).astype(int))
    x = rng.normal(size=len(cluster))
    level, effect, shared = rng.normal(size=(3, len(sizes)))[:, cluster]
    if within:
        arm = (rng.random(len(x)) < expit(CONFOUNDING * confounded * x)).astype(int)
        level = level + effect * (arm - 0.5)
    else:
        arm = cluster % 2
        x = 0.95 * x + 0.3 * shared + CONFOUNDING * confounded * (arm - 0.5)
    cohort = {"treatment": arm, "exog": x[:, None], "cluster": cluster}
    return cohort | _follow(rng, 0.3 * np.exp(SLOPE * x + CLUSTER_SD * level))


def stratified(
    sizes: Floats, per_stratum: int, treated: list[int], confounded: bool, rng: np.random.Generator
) -> Cohort:
    cohort = few_clusters(SUBJECTS * sizes / sizes.sum(), not treated, confounded, rng)
    cluster = cohort["cluster"]
    if treated:
        cohort["treatment"] = np.isin(cluster, treated).astype(int)
    weights = rng.lognormal(0, 0.7, len(cluster))
    return cohort | {"sampling_strata": cluster // per_stratum, "sampling_weights": weights}


def _misses(table: pd.DataFrame, truth: float, row: int = 0) -> float:
    """Return 1 if the row's limits leave out the truth, and NaN if they are not given."""
    lower, upper = table["lower"].iloc[row], table["upper"].iloc[row]
    return np.nan if np.isnan(lower) or np.isnan(upper) else float(not lower <= truth <= upper)


def _rejects(test: Any) -> float:
    return np.nan if np.isnan(test.pvalue) else float(test.pvalue < 0.05)


def errors(method: str, cohort: Cohort) -> dict[str, float]:
    """Tell for each test or interval whether it is wrong on this cohort."""
    risk = cohort.pop("risk", None)
    curves = wsurv.SurvivalCurves(**cohort).fit(method)
    found = {
        "log-rank": _rejects(curves.logrank_test()),
        "Wald, two times": _rejects(curves.wald_test(TIMES)),
        "theta": _misses(wsurv.HazardRatio(**cohort).fit(method).hazard_ratio(), 1),
        "risk difference": _misses(curves.contrast(1, "risk_difference"), 0),
        "risk ratio": _misses(curves.contrast(1, "risk_ratio"), 1),
        "restricted mean": _misses(curves.rmst(1), 0, row=2),
    }
    if risk is not None:
        found["risk of the treated"] = _misses(curves.survival(1), 1 - risk, row=1)
    return found


def cells() -> dict[tuple[str, str], Callable[[np.random.Generator], Cohort]]:
    designs: dict[tuple[str, str], Any] = {}
    for treated, controls, risk in ((40, 4000, 0.02), (100, 2000, 0.03)):
        for method in ("unweighted", "cal_lin", "ml"):
            name = f"{treated} against {controls:,}, risk {risk:.0%}"
            design = (treated, controls, risk, method != "unweighted")
            designs[name, method] = functools.partial(few_events, *design)
    for clusters in (6, 15):
        for within in (False, True):
            for equal, method in ((True, "unweighted"), (False, "cal_lin")):
                name = (
                    f"{clusters} {'equal' if equal else 'unequal'} clusters, "
                    f"treated {'within' if within else 'whole'}"
                )
                sizes = np.geomspace(1, 1 if equal else 10, clusters)
                layout = (SUBJECTS * sizes / sizes.sum(), within, method != "unweighted")
                designs[name, method] = functools.partial(few_clusters, *layout)
    for clusters, within, method in HOSPITALS:
        deviates = ndtri((np.arange(clusters) + 0.5) / clusters)
        name = f"{clusters} clusters of 2 to 500, treated {'within' if within else 'whole'}"
        layout = (2 * 250 ** (0.5 + deviates / np.ptp(deviates)), within, method != "unweighted")
        designs[name, method] = functools.partial(few_clusters, *layout)
    for name, scheme in SURVEYS.items():
        designs[name, "unweighted"] = functools.partial(survey, *scheme)
    for name, (*strata, method) in STRATIFIED.items():
        designs[name, method] = functools.partial(stratified, *strata, method != "unweighted")
    return designs


def run_cell(design: str, method: str, runs: range) -> pd.DataFrame:
    """Return a row for each run, with NaN where there is no answer."""
    number = list(cells()).index((design, method))
    generate, rows = cells()[design, method], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wsurv.WsurvWarning)
        for run in runs:
            try:
                rows.append(errors(method, generate(np.random.default_rng([SEED, number, run]))))
            except (wsurv.PositivityError, wsurv.EstimationError):
                rows.append({})
    table = pd.DataFrame(rows).melt(var_name="target", value_name="wrong")
    return table.assign(design=design, method=method)


def save_levels(tables: list[pd.DataFrame]) -> None:
    wrong = pd.concat(tables).groupby(["design", "method", "target"], sort=False)["wrong"]
    columns = {"level": wrong.mean(), "runs": wrong.size(), "answered": wrong.count()}
    save("small_samples", pd.DataFrame(columns))


def main(jobs: int, share: float = 1.0) -> None:
    runs = {design: max(round(MORE_RUNS.get(design, RUNS) * share), 2) for design, _ in cells()}
    save_levels(Parallel(jobs)(delayed(run_cell)(*x, range(runs[x[0]])) for x in cells()))
