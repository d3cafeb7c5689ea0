"""Tests that the arms' curves are equal: at chosen times, or throughout."""

from dataclasses import replace

import numpy as np

from wsurv.estimators.curves.base import ColumnCurves, Curves
from wsurv.estimators.few_events import (
    blend,
    covariance_under_null,
    effective_events,
    small_sample_weight,
)
from wsurv.estimators.hazard_ratio import logrank
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.hazard_ratio.rate_ratio import theta_small_sample_weight
from wsurv.estimators.variances import Variance
from wsurv.exceptions import DataError, listing
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.record import OutcomeFit


def at_times(at: CurvesAtTimes, what: str = "survival") -> ChiSquaredTest:
    """Test that the arms agree at all the times.

    This is a Wald test. With few events it moves towards Pearson's, which takes the variance under
    the null hypothesis.
    """
    arms, distribution = at.curves.risk.arms, at.cluster_correction.overall
    if not at.followed.all():
        end = min(arm.end for arm, known in zip(arms, at.followed, strict=True) if not all(known))
        which = "Both" if len(arms) == 2 else "All"
        message = f"{which} arms are followed only up to {end:g}: test no later times."
        raise DataError(message).coded("after_follow_up")
    null = f"equal {what} at {listing(tuple(f'{t:g}' for t in at.times))}"
    name = f"Test of {null}, for few events"
    # A time by which no curve has moved since the one before adds nothing to test.
    distinct = np.unique(at.position, return_index=True)[1]
    distinct = distinct[np.diff(at.estimate[:, distinct], prepend=1).any(axis=0)]
    if not distinct.size:
        return wald.referred(name, 0.0, len(arms) - 1, distribution)
    steps, survival = at.steps[at.position[distinct]], at.estimate[:, distinct]
    events = np.array([effective_events(arm, steps, np.append(-1, steps[:-1])) for arm in arms])
    joint = at.curves.joint(steps, np.stack([np.eye(len(steps))] * len(arms)))
    of_curves = (x.small_sample_weight[distinct].max() for x in at.survival)
    weight = max(small_sample_weight(events.min()), *of_curves)
    if weight == 0:
        name = f"Wald test of {null}"
    elif survival.size == 2:
        # With two arms and one time, take the p-value that agrees with the difference's interval.
        z = at.contrasts([(1, 0)])[0].z()[distinct].item()
        return wald.referred(name, z**2, 1, distribution)
    else:
        shares = np.array([at.subject_share(arm, distinct) for arm in range(len(arms))])
        joint = blend(weight, covariance_under_null(survival, joint, events, shares), joint)
    # Put back the times that were left out above, so that every imputation tests as many values.
    reached = np.searchsorted(steps, at.steps[at.position], "right") - 1
    gaps = np.kron(np.diff(np.eye(len(arms)), axis=0), reached[:, None] == np.arange(len(steps)))
    return wald.chi_squared(name, gaps @ survival.ravel(), gaps @ joint @ gaps.T, distribution)


def xie_liu(record: OutcomeFit, curves: Curves) -> ChiSquaredTest:
    if isinstance(curves, ColumnCurves) or record.sample.cluster is not None:
        message = 'Xie and Liu\'s test allows for no clusters or augmentation. Use kind="score".'
        raise DataError(message).coded("unsupported")
    if record.sample.follow_up is not None:
        raise DataError(
            "Xie and Liu's test takes events to be unrelated to the weights, but weights over "
            'follow-up are needed only where they are related. Use kind="score".'
        ).coded("unsupported")
    score = WeightedScore(record.sample, curves.risk, record.weighting)
    return wald.chi_squared("Xie-Liu log-rank test", *logrank.xie_liu_logrank(score))


def throughout(
    record: OutcomeFit, curves: Curves, name: str, variance: Variance, arms: tuple[int, ...] = ()
) -> ChiSquaredTest:
    """The log-rank test of some `arms`, by default of all."""
    name, arms = f"{name} ({variance.name} variance)", arms or tuple(range(curves.n_arms))
    score = WeightedScore(record.sample, curves.risk, record.weighting, arms)
    distribution, weight = (
        record.cluster_correction.of(*arms),
        theta_small_sample_weight(score.risk),
    )
    if isinstance(curves, ColumnCurves):
        value, sandwich = logrank.augmented_logrank(curves)
    else:
        value, sandwich = logrank.weighted_logrank(score, variance)
    if not score.risk.arms_with_events:
        return wald.chi_squared(name, value, sandwich)
    covariance = sandwich
    if (few := record.cluster_correction.weight(*arms)) and not isinstance(curves, ColumnCurves):
        centered = logrank.centered_covariance(score, variance)
        covariance = blend(few, centered, sandwich)
    if weight == 0:
        test = wald.chi_squared(name, value, sandwich)
        statistic = float(value @ np.linalg.pinv(covariance) @ value)
        corrected = wald.referred(name, statistic, len(value), distribution)
        return replace(test, cluster_pvalue=corrected.cluster_pvalue)
    name = f"{name}, for few events"
    if len(arms) == 2:
        z = logrank.few_events_z(score.risk, value.item(), covariance.item(), weight)
        return wald.referred(name, z**2, 1, distribution)
    pearson = logrank.few_events_covariance(score, score.equation.null, variance)
    covariance = blend(weight, pearson, covariance)
    return wald.chi_squared(name, value, covariance, distribution)
