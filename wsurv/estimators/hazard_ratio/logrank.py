"""Score tests of equal survival curves. Each test returns the score and its covariance."""

import contextlib

import numpy as np
from scipy.linalg import sqrtm

from wsurv._typing import Floats
from wsurv.estimators import few_events
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.hazard_ratio import rate_ratio
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.risk import RiskTable, ratio
from wsurv.estimators.variances import ROBUST, Variance
from wsurv.exceptions import EstimationError


def weighted_logrank(score: WeightedScore, variance: Variance) -> tuple[Floats, Floats]:
    """The Breslow-Peto score at theta = 0."""
    null = score.equation.null
    return score.equation.score(null), score.covariance(null, variance)


def centered_covariance(score: WeightedScore, variance: Variance) -> Floats:
    """The covariance of the log-rank score, with residuals around the estimate of theta.

    With residuals around 0, the clusters' terms add up to the score itself, so the statistic could
    never exceed the number of clusters. To compare it with a t distribution they must be centred.
    """
    equation, theta = score.equation, _estimate_or_null(score)
    informations = equation.information(equation.null), equation.information(theta)
    # The square root of their ratio takes a score at theta to the scale of one at 0.
    rescale = np.real(sqrtm(informations[0] @ np.linalg.pinv(informations[1])))
    return np.asarray(rescale @ score.covariance(theta, variance) @ rescale.T)


def few_events_z(risk: RiskTable, score: float, variance: float, weight: float) -> float:
    """Return the z of a score, blending the few-event z (by `weight`) with the usual one."""
    sums = rate_ratio.event_sums(risk, 0.0)
    inflation = variance / sum(one.variance for one in sums)
    few = few_events.rate_ratio_z(*rate_ratio.inflated(sums, inflation))
    return few if weight == 1 else weight * few + (1 - weight) * abs(score) / variance**0.5


def few_events_covariance(score: WeightedScore, theta: Floats, variance: Variance) -> Floats:
    """Return the covariance of the score at `theta`, from the events that are expected there.

    If clusters or leverage raise the fit's variance, this one is raised in proportion, but it is
    never lowered. Without weights it is that of the usual log-rank test.
    """
    equation, arms = score.equation, score.risk.arms
    hazard = equation.fitted_hazard(theta)
    squares = np.array([few_events.squared_events(arm)[: equation.n_steps].sum() for arm in arms])
    observed, expected = equation.events.sum(axis=1), (hazard * equation.at_risk).sum(axis=1)
    by_step = hazard * score.squares
    typical = ratio(by_step.sum(axis=1), expected) * [arm.relative_event_weight for arm in arms]
    observed_weight = ratio(squares, observed)
    lacking_weight = np.maximum(observed_weight, typical)
    information = ratio(expected, lacking_weight)
    variances = few_events.variance_under_null(
        observed, expected, observed_weight, lacking_weight, information / information.sum()
    )
    variances *= np.where(observed > 0, np.maximum(_design_effects(score, variance), 1), 1)
    by_step *= np.maximum(1 - hazard, 0) * ratio(variances, by_step.sum(axis=1))[:, None]
    return equation.event_covariance(theta, by_step)


def _design_effects(score: WeightedScore, variance: Variance) -> Floats:
    """Return the variance of each arm's score over that with independent subjects."""
    theta = _estimate_or_null(score)
    independent = score.influence(theta, ROBUST)
    both = score.covariance(theta, variance), independent.T @ independent
    # The first arm's score is minus the sum of the others.
    return ratio(*(np.append(x.sum(), np.diag(x)) for x in both))


def _estimate_or_null(score: WeightedScore) -> Floats:
    if len(score.risk.arms_with_events) == len(score.arms):
        with contextlib.suppress(EstimationError):
            return score.equation.solve()
    return score.equation.null


def augmented_logrank(curves: Curves) -> tuple[Floats, Floats]:
    """The log-rank score, with the hazards of augmented curves.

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
    """The weighted score, with the variance if each risk set's events fell on it at random."""
    at_risk, events = np.sum([arm.head_counts for arm in score.risk.arms], axis=0)
    spread = ratio(events * (at_risk - events), at_risk * (at_risk - 1))
    equation = score.equation
    variances = score.squares * spread[: equation.n_steps]
    return equation.score(equation.null), equation.event_covariance(equation.null, variances)
