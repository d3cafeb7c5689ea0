"""Coverage of restricted means, risk ratios, bands, the effect in the treated and clustered
data, and the level of the log-rank test under a confounded null.

Two standard normal confounders set a logistic probability of treatment and the rate of an
exponential lifetime. Censoring is uniform. In the clustered design, Gaussian copulas tie together
the treatments and the lifetimes within a cluster, which leaves every true value as it is.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit, ndtr

import wsurv
from validation.study import resumable, save
from wsurv._typing import Floats
from wsurv.simulation import summarize

SEED, RUNS, SUBJECTS, CLUSTER_SIZE = 505, 1000, 1000, 5
TIMES, HORIZON, LAST_CENSORING = (0.5, 1.5), 2.0, 5.0
GRID = np.linspace(0, LAST_CENSORING, 1001)


def _propensity(x1: Floats, x2: Floats) -> Floats:
    return expit(-0.3 + 0.5 * x1 - 0.4 * x2)


def _rate(x1: Floats, x2: Floats, treated: Any) -> Floats:
    return 0.5 * np.exp(0.6 * x1 - 0.4 * x2 + treated * (-0.4 + 0.3 * x1))


def generate(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Draw an independent cohort, a clustered one, and one in which treatment does nothing."""
    cluster = np.arange(SUBJECTS) // CLUSTER_SIZE

    def cohort(correlation: float, effect: bool) -> pd.DataFrame:
        own, shared = rng.normal(size=(2, 2, SUBJECTS))
        draws = ndtr(np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared[:, cluster])
        x1, x2 = rng.normal(size=(2, SUBJECTS))
        treated = draws[0] < _propensity(x1, x2)
        lifetime = -np.log(draws[1]) / _rate(x1, x2, treated & effect)
        time = np.minimum(lifetime, rng.uniform(0, LAST_CENSORING, SUBJECTS))
        columns = {"time": time, "event": time == lifetime, "treated": treated}
        return pd.DataFrame({**columns, "x1": x1, "x2": x2, "cluster": cluster})

    return {"plain": cohort(0, True), "clustered": cohort(0.6, True), "null": cohort(0, False)}


@functools.cache
def true_curves(estimand: str) -> tuple[Floats, Floats]:
    """Return survival and its density on GRID, (arm, time), by Gauss-Hermite quadrature."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(40)
    x1, x2 = (axis.ravel() for axis in np.meshgrid(nodes, nodes))
    share = np.outer(mass, mass).ravel() * (_propensity(x1, x2) if estimand == "att" else 1)
    rates = np.stack([_rate(x1, x2, arm) for arm in (0, 1)])[:, None]
    survival = np.exp(-GRID[:, None] * rates)
    return survival @ share / share.sum(), (survival * rates) @ share / share.sum()


def true_values(estimand: str) -> dict[str, float]:
    survival, density = true_curves(estimand)
    uncensored = 1 - GRID / LAST_CENSORING

    def score(theta: float) -> float:
        gap = survival[0] * density[1] - np.exp(theta) * survival[1] * density[0]
        return float(
            trapezoid(uncensored * gap / (survival[0] + np.exp(theta) * survival[1]), GRID)
        )

    means = trapezoid(survival[:, GRID <= HORIZON], GRID[GRID <= HORIZON])
    values = {"theta": brentq(score, -2, 2), "rmst 0": means[0], "rmst 1": means[1]}
    values |= {"rmst difference": means[1] - means[0], "rmst ratio": means[1] / means[0]}
    for time in TIMES:
        control, treated = (1 - np.interp(time, GRID, curve) for curve in survival)
        values[f"risk ratio at {time}"] = treated / control
        values[f"risk difference at {time}"] = treated - control
    return values | {f"band {name}": 0.0 for name in (0, 1, "difference")}


def _model(kind: Any, data: pd.DataFrame, **options: Any) -> Any:
    arrays = [data[name].to_numpy() for name in ("time", "event")]
    return kind(*arrays, data["treated"].to_numpy(int), data[["x1", "x2"]].to_numpy(), **options)


def effects(
    design: str, method: str, estimand: str, clusters: bool, cohorts: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    data = cohorts[design]
    options = {"estimand": estimand, "cluster": data["cluster"].to_numpy() if clusters else None}
    theta = _model(wsurv.HazardRatio, data, **options).fit(method).compare_variances()
    curves = _model(wsurv.SurvivalCurves, data, **options).fit(method)
    tables = [
        theta.loc[[curves.cov_type]].set_axis(["theta"]),
        curves.rmst(HORIZON).rename(index="rmst {}".format),
    ]
    for kind in ("risk_ratio", "risk_difference"):
        names = [f"{kind.replace('_', ' ')} at {time}" for time in TIMES]
        tables.append(curves.contrast(TIMES, kind).set_axis(names))

    # A band covers if it holds its curve at all of its times. Then, and only then, 0 lies
    # between the highest lower limit and the lowest upper limit of its distance from the curve.
    control, treated = true_curves(estimand)[0]
    truths = {0: control, 1: treated, "difference": treated - control}
    for name, band in curves.confidence_band().groupby("arm", sort=False):
        gaps = band[["lower", "upper"]].sub(np.interp(band["time"], GRID, truths[name]), axis=0)
        limits = {"lower": gaps["lower"].max(), "upper": gaps["upper"].min()}
        tables.append(pd.DataFrame({"estimate": 0.0, "se": 0.0, **limits}, [f"band {name}"]))
    return pd.concat(tables)[["estimate", "se", "lower", "upper"]]


def null_tests(cohorts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    model = _model(wsurv.SurvivalCurves, cohorts["null"])
    tests = {
        "cal_lin": model.fit().logrank_test(),
        "ml, stacked": model.fit("ml").logrank_test(),
        "ml, survival_robust": model.fit("ml", "survival_robust").logrank_test(),
        "ml, Xie and Liu": model.fit("ml").logrank_test("xie_liu"),
        "unweighted": model.fit("unweighted").logrank_test(),
    }
    return pd.DataFrame({"pvalue": {name: test.pvalue for name, test in tests.items()}})


# Name: design, method, estimand, and whether the fit is told of the clusters.
FITS = {
    "ATE": ("plain", "cal_lin", "ate", False),
    "ATT": ("plain", "cal_lin", "att", False),
    "ATT by ml": ("plain", "ml", "att", False),
    "clustered": ("clustered", "cal_lin", "ate", True),
    "clusters ignored": ("clustered", "cal_lin", "ate", False),
}


def main(jobs: int, share: float = 1.0) -> None:
    analyses: dict[str, Any] = {
        name: functools.partial(effects, *fit) for name, fit in FITS.items()
    }
    analyses["log-rank"] = null_tests
    rows = resumable("effects", analyses, generate, RUNS, share, SEED, jobs)
    truth = {
        (name, target): value
        for name, (_, _, estimand, _) in FITS.items()
        for target, value in true_values(estimand).items()
    }
    save("effects", summarize(rows, truth))
