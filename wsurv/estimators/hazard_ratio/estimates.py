"""The estimators of theta: weighted, augmented once (RCa), and augmented at each time (CAL)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.sample import Sample
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries, OutcomeModels
from wsurv.estimators.hazard_ratio.breslow_peto import SIGNS, BreslowPeto
from wsurv.estimators.influence import variance
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.regression import RegressionFit


class Theta(Protocol):
    """An estimate of the log hazard ratio."""

    @property
    def estimate(self) -> float: ...

    def influence(self, cov_type: str) -> Floats:
        """Return the derivative in each subject's log case weight."""

    def variance(self, cov_type: str) -> float: ...


class WeightedScore:
    """The weighted Breslow-Peto score with each of its variances, at any theta."""

    def __init__(self, sample: Sample, risk: RiskTable, weighting: Weighting) -> None:
        self.risk, self.weighting, self._cluster = risk, weighting, sample.cluster
        self.equation = BreslowPeto.of(risk)

    def influence(self, theta: float, cov_type: str) -> Floats:
        total = np.zeros(self.risk.nobs)
        for arm, sign in enumerate(SIGNS):
            terms = self.equation.subject_terms(self.risk, arm, theta)
            total += sign * self.weighting.influence_map(arm, cov_type)(terms[:, None])[:, 0]
        return total

    def variance(self, theta: float, cov_type: str) -> float:
        if cov_type == "survival_naive":
            return self.equation.information(theta)
        if cov_type == "model_based":
            hazard = self.equation.hazard
            return float((self.event_noise(theta) * hazard * (1 - hazard)).sum())
        return variance(self.influence(theta, cov_type), self._cluster)

    def event_noise(self, theta: float) -> Floats:
        """Return the score's variance at each step, per unit variance of an event indicator."""
        squares = np.stack([arm.sum_at_risk(arm.weights**2) for arm in self.risk.arms])
        return self.equation.other_share(theta) ** 2 * squares[:, : self.equation.n_steps]


class WeightedTheta:
    """The weighted Breslow-Peto estimate. With calibrated weights it is CAL,lin."""

    def __init__(self, sample: Sample, risk: RiskTable, weighting: Weighting) -> None:
        self._score = WeightedScore(sample, risk, weighting)
        self.estimate = self._score.equation.solve()
        self._information = self._score.equation.information(self.estimate)

    def influence(self, cov_type: str) -> Floats:
        return self._score.influence(self.estimate, cov_type) / self._information

    def variance(self, cov_type: str) -> float:
        return self._score.variance(self.estimate, cov_type) / self._information**2


@dataclass(frozen=True, eq=False)
class AugmentedTheta:
    """An estimate that has only the variance of its own augmented equation."""

    estimate: float
    values: Floats
    cluster: Ints | None

    def influence(self, cov_type: str) -> Floats:
        return self.values

    def variance(self, cov_type: str) -> float:
        return variance(self.values, self.cluster)


def linearized_theta(
    sample: Sample, risk: RiskTable, weighting: Weighting, models: OutcomeModels
) -> tuple[AugmentedTheta, dict[int, RegressionFit]]:
    """Return RCa, which augments the weighted equation by one regression of B in each arm."""
    score = WeightedScore(sample, risk, weighting)
    start = score.equation.solve()
    augmentation, fits = np.zeros(risk.nobs), {}
    for arm in weighting.reweighted:
        regression = models.regression(weighting, arm)
        terms = score.equation.subject_terms(risk, arm, start)
        (fits[arm],) = regression.fit(terms[:, None], logistic=False)
        augmentation += SIGNS[arm] * weighting.shortfall(arm) * regression.predict(fits[arm])
    theta = score.equation.solve(float(augmentation.sum()))
    influence = score.influence(theta, "survival_robust") + augmentation
    influence /= score.equation.information(theta)
    return AugmentedTheta(theta, influence, sample.cluster), fits


def per_time_theta(
    sample: Sample, risk: RiskTable, weighting: Weighting, models: OutcomeModels
) -> tuple[AugmentedTheta, list[AugmentedSeries], Ints]:
    """Return CAL or RCAL, with its four series of regressions and the steps that it used."""
    surviving, staying = (
        [AugmentedSeries(risk, weighting, arm, models, outcome) for arm in (0, 1)]
        for outcome in ("survival", "at risk")
    )
    steps = np.arange(risk.last_shared_step + 1)
    survival = np.stack([series.estimate(steps) for series in surviving])
    at_risk = np.stack([series.estimate(steps) for series in staying])
    equation = BreslowPeto.of_curves(at_risk, survival)
    theta, steps = equation.solve(), steps[: equation.n_steps]

    influence = np.zeros(risk.nobs)
    slopes = [*equation.by_survival(survival, theta), *equation.by_at_risk(theta)]
    for series, slope in zip(surviving + staying, slopes, strict=True):
        for coefficient, (_, column) in zip(slope, series.columns(steps), strict=True):
            influence += coefficient * column
    influence /= equation.information(theta)
    return AugmentedTheta(theta, influence, sample.cluster), surviving + staying, steps
