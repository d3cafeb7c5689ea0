"""The estimators of the log hazard ratio theta: weighted, or augmented once or at each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.sample import Sample
from wsurv.core.sampling import SamplingDesign
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries, OutcomeModels
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import ROBUST, Approach, Variance
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.regression import RegressionFit


class Theta(Protocol):
    """The log hazard ratios of `arms` against the first of them."""

    @property
    def arms(self) -> tuple[int, ...]: ...

    @property
    def estimate(self) -> Floats: ...

    def influence(self, variance: Variance) -> Floats:
        """Return the derivatives in each subject's log case weight, of shape (subject, ratio)."""

    def covariance(self, variance: Variance) -> Floats: ...


class WeightedScore:
    """The weighted Breslow-Peto score of some `arms`, with each of its variances, at any theta."""

    def __init__(
        self, sample: Sample, risk: RiskTable, weighting: Weighting, arms: Sequence[int] = ()
    ) -> None:
        self.arms = tuple(arms or range(len(risk.arms)))
        self.risk, self.weighting = (risk.unstabilised or risk).of_arms(self.arms), weighting
        self._sampling = sample.sampling
        self.equation = BreslowPeto.of(self.risk)

    def influence(self, theta: Floats, variance: Variance) -> Floats:
        total, others = np.zeros((self.risk.nobs, len(theta))), list(range(1, len(self.arms)))
        at_risk = np.sum([subjects.at_risk for subjects in self.risk.arms], axis=0)
        for place, (arm, subjects) in enumerate(zip(self.arms, self.risk.arms, strict=True)):
            terms = self.equation.subject_terms(subjects, place, theta, others)
            total += self.weighting.map_of(arm, subjects, variance, at_risk)(terms)
        return total

    def covariance(self, theta: Floats, variance: Variance) -> Floats:
        if variance.approach is Approach.COUNTS:
            return self.equation.information(theta)
        if variance.approach is Approach.EFFECTIVE_SIZE:
            hazard = self.equation.hazard
            return self.equation.event_covariance(theta, self.squares * hazard * (1 - hazard))
        return self._sampling.covariance(self.influence(theta, variance))

    @property
    def squares(self) -> Floats:
        """The sum of the squared weights at risk, of shape (arm, step)."""
        squares = np.stack([arm.sum_at_risk(arm.weights**2) for arm in self.risk.arms])
        return squares[:, : self.equation.n_steps]


class WeightedTheta:
    """The weighted Breslow-Peto estimate. With calibrated weights it is the method "cal_lin".

    Arms without events are left out. Their estimated hazard is 0, so they would have no share in
    any risk set.
    """

    def __init__(self, sample: Sample, risk: RiskTable, weighting: Weighting) -> None:
        self._score = WeightedScore(sample, risk, weighting, risk.arms_with_events)
        self.arms, self.estimate = self._score.arms, self._score.equation.solve()
        self._inverse = np.linalg.inv(self._score.equation.information(self.estimate))

    def influence(self, variance: Variance) -> Floats:
        return self._score.influence(self.estimate, variance) @ self._inverse

    def covariance(self, variance: Variance) -> Floats:
        return self._inverse @ self._score.covariance(self.estimate, variance) @ self._inverse


@dataclass(frozen=True, eq=False)
class AugmentedTheta:
    """An estimate for two arms that has only the variance of its own augmented equation."""

    estimate: Floats
    values: Floats
    sampling: SamplingDesign
    arms: tuple[int, ...] = (0, 1)

    def influence(self, variance: Variance) -> Floats:
        return self.values[:, None]

    def covariance(self, variance: Variance) -> Floats:
        return self.sampling.covariance(self.influence(variance))


def linearized_theta(
    sample: Sample, risk: RiskTable, weighting: Weighting, models: OutcomeModels
) -> tuple[AugmentedTheta, dict[int, RegressionFit]]:
    """Return the "rca" estimate, which adds one regression in each arm to the weighted equation.

    The response of that regression is the derivative of the arm's score in each subject's weight.
    """
    score = WeightedScore(sample, risk, weighting)
    start = score.equation.solve()
    augmentation, fits = np.zeros(risk.nobs), {}
    for arm in weighting.reweighted:
        regression = models.regression(weighting, arm)
        terms = score.equation.subject_terms(risk.arms[arm], arm, start, [arm])
        (fits[arm],) = regression.fit(terms, logistic=False)
        # The two arms' scores add up to 0.
        augmentation += (
            (1 if arm else -1) * weighting.shortfall(arm) * regression.predict(fits[arm])
        )
    theta = score.equation.solve(float(augmentation.sum()))
    influence = score.influence(theta, ROBUST)[:, 0] + augmentation
    influence /= score.equation.information(theta).item()
    return AugmentedTheta(theta, influence, sample.sampling), fits


def per_time_theta(
    sample: Sample, risk: RiskTable, weighting: Weighting, models: OutcomeModels
) -> tuple[AugmentedTheta, list[AugmentedSeries], Ints]:
    """Return the "cal" or "rcal" estimate, its regressions, and the steps that it used.

    There are four series of regressions: of survival and of being at risk, in each of the two arms.
    """
    surviving, staying = (
        [AugmentedSeries(risk, weighting, arm, models, outcome) for arm in range(len(risk.arms))]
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
    influence /= equation.information(theta).item()
    return AugmentedTheta(theta, influence, sample.sampling), surviving + staying, steps
