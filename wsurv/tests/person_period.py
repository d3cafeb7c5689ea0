"""Hazard models and augmented estimators written out on the person-period table."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

FORMULA = "Surv(time, event) ~ treatment"
TERMS = ["x1", "x2", "x3"]


def cohort(seed, n=200, *, periods=6, dependence=0.6):
    """Confounded data whose censoring depends on x1, with ties unless `periods` is None."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.uniform(-1, 1, (n, 2)), rng.integers(0, 2, n)])
    treatment = rng.random(n) < expit(x @ [0.6, -0.5, 0.4] - 0.2)
    failure = rng.exponential(np.exp(x @ [-0.8, 0.4, 0.2] + 0.3 * treatment))
    time = np.minimum(failure, rng.exponential(2 * np.exp(-dependence * x[:, 0])).clip(max=1.5))
    return pd.DataFrame(x, columns=TERMS).assign(
        time=time if periods is None else np.ceil(time * periods / 1.5),
        event=time == failure,
        treatment=treatment.astype(int),
        sampling=rng.uniform(0.5, 2, n),
        family=rng.integers(0, n // 2, n),
    )


def expand(own, times, censoring):
    """Return the subject, period and failure of each row of one arm's person-period table."""
    time, event = own["time"].to_numpy()[:, None], own["event"].to_numpy()[:, None]
    failed = (time == times) & (event != censoring)
    at_risk = (time > times) | (failed if censoring else time == times)
    subject, period = np.nonzero(at_risk)
    return subject, period, failed[subject, period].astype(float)


def hazards(data, arm, weights, terms, times, censoring):
    """Return everyone's hazard at `times`, from statsmodels' fit in one arm."""
    member = (data["treatment"] == arm).to_numpy()
    subject, period, failed = expand(data[member], times, censoring)
    share = np.bincount(period, failed, len(times)) / np.bincount(period, None, len(times)).clip(1)
    hazard = np.tile(share, (len(data), 1))
    mixed = np.flatnonzero((share > 0) & (share < 1))
    if mixed.size:
        kept, x = np.isin(period, mixed), data[terms].to_numpy()
        exog = np.hstack([period[kept, None] == mixed, x[member][subject[kept]]]).astype(float)
        family, var_weights = sm.families.Binomial(), weights[member][subject[kept]]
        params = sm.GLM(failed[kept], exog, family, var_weights=var_weights).fit(tol=1e-12).params
        hazard[:, mixed] = expit(params[: len(mixed)] + (x @ params[len(mixed) :])[:, None])
    return hazard


class Paper:
    """The paper's quantities for one arm. Column j belongs to u_j, and u_0 is before any time."""

    def __init__(
        self, data, arm, weights, sampling=1.0, censoring=TERMS, outcome=TERMS, weighted=True
    ):
        self.times = times = np.unique(data["time"][data["treatment"] == arm])
        total, ones = weights**weighted * sampling, np.ones((len(data), 1))
        self.w = weights * (data["treatment"] == arm).to_numpy()
        self.m = np.hstack([ones, 1 - hazards(data, arm, total, outcome, times, False)])
        staying = 1 - hazards(data, arm, total, censoring, times, True)
        self.pi = np.hstack([ones, ones, staying[:, :-1]])
        time, event = data["time"].to_numpy()[:, None], data["event"].to_numpy()[:, None]
        grid = np.append(-1.0, times)
        self.R = (time >= grid).astype(float)
        self.alive = self.R * ~((time == grid) & event)
        self.pibar = np.cumprod(self.pi, axis=1)

    def tail(self, start, k):
        return self.m[:, start : k + 1].prod(axis=1)

    def ipw(self, k):
        return self.w * self.alive[:, k] / self.pibar[:, k]

    def ice(self, k):
        return self.tail(1, k)

    def weighted_imputation(self, k):
        """The first line of eq:phi-ps."""
        return self.ipw(k) - sum(
            self.ipw(j) * (self.R[:, j + 1] / self.pi[:, j + 1] - 1) * self.tail(j + 1, k)
            for j in range(k)
        )

    def phi_ps(self, k):
        return self.weighted_imputation(k) - (self.w - 1) * self.ice(k)

    def phi_or(self, k):
        weight = self.w[:, None] * self.R / self.pibar
        return self.ice(k) + sum(
            weight[:, j] * self.tail(j + 1, k) * (self.alive[:, j] - self.m[:, j])
            for j in range(1, k + 1)
        )
