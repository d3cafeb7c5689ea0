"""Score tests of equal survival curves. Each test returns the score and its variance."""

import numpy as np

from wsurv.estimators.curves.base import Curves
from wsurv.estimators.hazard_ratio import rate_ratio
from wsurv.estimators.hazard_ratio.breslow_peto import BreslowPeto
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.risk import RiskTable, ratio


def weighted_logrank(score: WeightedScore, cov_type: str) -> tuple[float, float]:
    """The Breslow-Peto score at theta = 0."""
    return score.equation.score(0.0), score.variance(0.0, cov_type)


def centered_variance(score: WeightedScore, cov_type: str) -> float:
    """The variance of that score, with residuals around the estimate of theta.

    Around 0, the clusters' terms add up to the score itself, so that the statistic could never
    exceed their number. A t reference needs them centred.
    """
    equation = score.equation
    if not equation.hazard.any(axis=1).all():
        return score.variance(0.0, cov_type)
    theta = equation.solve()
    rescaled = equation.information(0.0) / equation.information(theta)
    return score.variance(theta, cov_type) * rescaled


def few_events_z(risk: RiskTable, score: float, variance: float, weight: float) -> float:
    """Return the normal deviate of a score from its arms' counts, with this `weight` on them."""
    sums = rate_ratio.event_sums(risk, 0.0)
    reference, events = rate_ratio.inflated(sums, variance / sum(one.variance for one in sums))
    with np.errstate(divide="ignore"):
        estimate = float(np.log(events.total) - np.log(reference.total))
    few = rate_ratio.RateRatio(estimate, np.nan, 1.0, events, reference).z()
    return few if weight == 1 else weight * few + (1 - weight) * abs(score) / variance**0.5


def augmented_logrank(curves: Curves) -> tuple[float, float]:
    """The same score with the hazards of augmented curves.

    Under the null hypothesis the numbers at risk only weight differences of mean zero, so
    their sampling error drops out.
    """
    at_risk = BreslowPeto.of(curves.risk).at_risk
    survival = curves.estimate(np.arange(at_risk.shape[1]))
    equation = BreslowPeto.of_curves(at_risk, survival)
    slopes = equation.by_survival(survival, 0.0)[:, :, None]
    return equation.score(0.0), float(curves.joint(np.arange(equation.n_steps), slopes).sum())


def xie_liu_logrank(score: WeightedScore) -> tuple[float, float]:
    """The weighted score with the variance of events dealt out at random in each risk set."""
    at_risk, events = np.sum([arm.head_counts for arm in score.risk.arms], axis=0)
    spread = ratio(events * (at_risk - events), at_risk * (at_risk - 1))
    noise = score.event_noise(0.0).sum(axis=0)
    return score.equation.score(0.0), float(noise @ spread[: len(noise)])
