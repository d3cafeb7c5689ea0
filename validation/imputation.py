"""The coverage of pooled intervals when a confounder is missing at random.

Two correlated normal confounders drive treatment and a Weibull outcome. The stronger one is missing
in about 40% of the subjects, more often in the treated who have the event. Each imputation draws it
from a Bayesian linear regression on the other confounder, the treatment, the event and the
Nelson-Aalen cumulative hazard. A band covers if it holds the truth at all of eight times.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.special import expit

import wsurv
from validation.study import save
from wsurv.core.notes import collected

IMPUTATIONS = 5
# The subjects, the baseline cumulative hazard at the end of follow-up, and the runs.
DESIGNS = {"common outcome": (500, 0.7, 1000), "rare outcome": (500, 0.045, 500)}
EFFECT, SLOPES, CORRELATION, SHAPE = -0.4, np.array([0.4, 0.7]), 0.3, 1.3
END, TIME, CENSORING = 1.0, 0.8, 0.3
BAND_TIMES = np.linspace(0.2, 0.9, 8)
ROOT = np.linalg.cholesky([[1, CORRELATION], [CORRELATION, 1]])


def draw(rng, n, baseline):
    x = rng.normal(size=(n, 2)) @ ROOT.T
    treated = rng.random(n) < expit(x @ [0.4, 0.6] - 0.3)
    rate = baseline * np.exp(x @ SLOPES + EFFECT * treated)
    onset = (rng.exponential(size=n) / rate) ** (1 / SHAPE)
    time = np.minimum(onset, np.minimum(rng.exponential(1 / CENSORING, n), END))
    event = time == onset
    missing = rng.random(n) < expit(-0.7 + 0.5 * x[:, 0] + 1.5 * treated * event + 0.2 * treated)
    return time, event, treated, x, missing


def true_survival(baseline, times):
    """Integrate each arm's survival over the confounders."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    frailty, weights = np.exp(nodes * np.linalg.norm(SLOPES @ ROOT)), weights / weights.sum()
    rates = baseline * np.exp([0, EFFECT])[:, None, None] * frailty
    return np.exp(-rates * times[:, None] ** SHAPE) @ weights


def truth(baseline):
    """theta solves Cox's equation in the whole population."""
    grid = np.linspace(0, END, 2001)
    survival = true_survival(baseline, grid)
    middle, events = (survival[:, 1:] + survival[:, :-1]) / 2, -np.diff(survival)
    followed = np.exp(-CENSORING * grid[1:])

    def score(theta):
        share = expit(theta + np.log(middle[1] / middle[0]))
        return followed @ (events[1] - share * events.sum(axis=0))

    upto = grid[1:] <= TIME + 1e-9
    risk, mean = events @ upto, middle @ upto * grid[1]
    return {
        "log hazard ratio": brentq(score, -3, 3),
        "survival, treated": 1 - risk[1],
        "risk difference": risk[1] - risk[0],
        "log risk ratio": np.log(risk[1] / risk[0]),
        "restricted mean difference": mean[1] - mean[0],
        "band, treated": 0.0,
        "band, difference": 0.0,
    }


def imputed(rng, time, event, treated, x, missing):
    """Yield proper imputations: each draws the regression's parameters, and then the values."""
    order, hazard = np.argsort(time), np.empty(len(time))
    hazard[order] = np.cumsum(event[order] / np.arange(len(time), 0, -1))
    terms = np.column_stack([np.ones(len(time)), x[:, 0], treated, event, hazard])
    seen, values = terms[~missing], x[~missing, 1]
    inverse = np.linalg.pinv(seen.T @ seen)
    params = inverse @ seen.T @ values
    squares = np.sum((values - seen @ params) ** 2)
    for _ in range(IMPUTATIONS):
        variance = squares / rng.chisquare(len(values) - len(params))
        drawn, completed = rng.multivariate_normal(params, variance * inverse), x.copy()
        completed[missing, 1] = rng.normal(terms[missing] @ drawn, np.sqrt(variance))
        yield completed


def band_errors(curves, baseline):
    """Return each band's mean error, and the errors of its limits where they are worst."""
    control, treated = true_survival(baseline, BAND_TIMES)
    band = curves.confidence_band(BAND_TIMES)[["estimate", "lower", "upper"]].to_numpy()
    errors = band.reshape(3, -1, 3)[1:] - np.array([treated, treated - control])[:, :, None]
    return [
        (estimate.mean(), lower.max(), upper.min())
        for estimate, lower, upper in errors.swapaxes(1, 2)
    ]


def answers(hr, curves, baseline):
    limits = ["estimate", "lower", "upper"]
    with np.errstate(divide="ignore"):
        return [
            np.log(hr.hazard_ratio()[limits].to_numpy()[0]),
            curves.survival(TIME)[limits].to_numpy()[1],
            curves.contrast(TIME, "risk_difference")[limits].to_numpy()[0],
            np.log(curves.contrast(TIME, "risk_ratio")[limits].to_numpy()[0]),
            curves.rmst(TIME)[limits].to_numpy()[2],
            *band_errors(curves, baseline),
        ]


def one_run(name, run, seed=2025):
    rng = np.random.default_rng([seed, list(DESIGNS).index(name), run])
    time, event, treated, x, missing = data = draw(rng, *DESIGNS[name][:2])
    kinds = wsurv.HazardRatio, wsurv.SurvivalCurves
    with collected(silently=True):
        frames = list(imputed(rng, *data))
        fits = [[kind(time, event, treated, one).fit() for one in frames] for kind in kinds]
        kept = [part[~missing] for part in (time, event, treated, x)]
        analyses = map(wsurv.pool, fits), (kind(*kept).fit() for kind in kinds)
        found = [answers(*both, DESIGNS[name][1]) for both in analyses]
    return found, missing.mean(), event.sum()


def main(jobs, share):
    tables = {}
    for name, (_, baseline, planned) in DESIGNS.items():
        runs = max(round(planned * share), 2)
        results = Parallel(jobs)(delayed(one_run)(name, run) for run in range(runs))
        found, missing, events = map(np.array, zip(*results, strict=True))
        true, columns = pd.Series(truth(baseline)), {}
        for analysis, own in zip(("pooled", "complete cases"), found.swapaxes(0, 1), strict=True):
            estimate, lower, upper = np.moveaxis(own, -1, 0) - true.to_numpy()
            columns[f"{analysis} median bias"] = np.nanmedian(estimate, axis=0)
            columns[f"{analysis} coverage"] = ((lower <= 0) & (upper >= 0)).mean(axis=0)
        table = pd.DataFrame({"truth": true, **columns})
        tables[name] = table.assign(missing=missing.mean(), events=events.mean(), runs=runs)
    save("imputation", pd.concat(tables, names=["design", "quantity"]))
