"""Score tests of equal survival curves. Each test returns the score and its covariance."""

import numpy as np
from scipy.linalg import sqrtm

from wsurv._typing import Floats
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.hazard_ratio import rate_ratio
from wsurv.estimators.hazard_ratio.breslow_peto import BreslowPeto
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.risk import RiskTable, ratio


def weighted_logrank(score: WeightedScore, cov_type: str) -> tuple[Floats, Floats]:
    """The Breslow-Peto score at theta = 0."""
    null = score.equation.null
    return score.equation.score(null), score.covariance(null, cov_type)


def centered_covariance(score: WeightedScore, cov_type: str) -> Floats:
    """The covariance of that score, with residuals around the estimate of theta.

    Around 0, the clusters' terms add up to the score itself, so that the statistic could never
    exceed their number. A t reference needs them centred.
    """
    equation = score.equation
    if len(score.risk.arms_with_events) < len(score.arms):
        return score.covariance(equation.null, cov_type)
    theta = equation.solve()
    informations = equation.information(equation.null), equation.information(theta)
    # The square root of their ratio takes a score at theta to the scale of one at 0.
    rescale = np.real(sqrtm(informations[0] @ np.linalg.inv(informations[1])))
    return np.asarray(rescale @ score.covariance(theta, cov_type) @ rescale.T)


def few_events_z(risk: RiskTable, score: float, variance: float, weight: float) -> float:
    """Return the normal deviate of a score from its arms' counts, with this `weight` on them."""
    sums = rate_ratio.event_sums(risk, 0.0)
    reference, events = rate_ratio.inflated(sums, variance / sum(one.variance for one in sums))
    with np.errstate(divide="ignore"):
        estimate = float(np.log(events.total) - np.log(reference.total))
    few = rate_ratio.RateRatio(estimate, np.nan, 1.0, events, reference).z()
    return few if weight == 1 else weight * few + (1 - weight) * abs(score) / variance**0.5


def augmented_logrank(curves: Curves) -> tuple[Floats, Floats]:
    """The same score with the hazards of augmented curves.

    Under the null hypothesis the numbers at risk only weight differences of mean zero, so
    their sampling error drops out.
    """
    at_risk = BreslowPeto.of(curves.risk).at_risk
    survival = curves.estimate(np.arange(at_risk.shape[1]))
    equation = BreslowPeto.of_curves(at_risk, survival)
    slopes = equation.by_survival(survival, equation.null)[:, :, None]
    joint = curves.joint(np.arange(equation.n_steps), slopes)
    return equation.score(equation.null), joint.sum(keepdims=True)


def xie_liu_logrank(score: WeightedScore) -> tuple[Floats, Floats]:
    """The weighted score with the variance of events dealt out at random in each risk set."""
    at_risk, events = np.sum([arm.head_counts for arm in score.risk.arms], axis=0)
    spread = ratio(events * (at_risk - events), at_risk * (at_risk - 1))
    equation = score.equation
    variances = score.squares * spread[: equation.n_steps]
    return equation.score(equation.null), equation.event_covariance(equation.null, variances)
