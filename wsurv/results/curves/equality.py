"""Tests that the arms' curves are equal: at chosen times, or throughout."""

from dataclasses import replace

import numpy as np

from wsurv._typing import Floats
from wsurv.estimators.curves.base import ColumnCurves, Curves
from wsurv.estimators.hazard_ratio import logrank
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.hazard_ratio.rate_ratio import theta_small_sample_weight
from wsurv.estimators.small_samples.few_events import (
    blend,
    covariance_under_null,
    effective_events,
    small_sample_weight,
    subject_share,
)
from wsurv.exceptions import DataError, listing
from wsurv.results.curves.at_times import CurvesAtTimes
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.record import OutcomeFit


def at_times(readings: CurvesAtTimes, what: str = "survival") -> ChiSquaredTest:
    """Test that the arms agree at all the times of `readings`."""
    arms, references = readings.curves.risk.arms, readings.references
    if not readings.followed.all():
        end = min(
            arm.end for arm, known in zip(arms, readings.followed, strict=True) if not all(known)
        )
        which = "Both" if len(arms) == 2 else "All"
        raise DataError(f"{which} arms are followed only up to {end:g}: test no later times.")
    null = f"equal {what} at {listing(tuple(f'{t:g}' for t in readings.times))}"
    name = f"Test of {null}, for few events"
    # Times before any event, and times that repeat a step, add nothing to test.
    distinct = np.unique(readings.position, return_index=True)[1]
    distinct = distinct[np.diff(readings.estimate[:, distinct], prepend=1).any(axis=0)]
    if not distinct.size:
        return inference.referred(name, 0.0, len(arms) - 1, references.overall)
    if len(distinct) == 1 and len(arms) == 2:
        (contrast,) = readings.contrasts([(1, 0)])
        if contrast.small_sample_weight[distinct].any():
            z = contrast.z()[distinct].item()
            return inference.referred(name, z**2, 1, references.overall)
    values, covariance = gaps(readings)
    steps, survival = readings.steps[readings.position[distinct]], readings.estimate[:, distinct]
    events = np.array([effective_events(arm, steps, np.append(-1, steps[:-1])) for arm in arms])
    weight = max(
        small_sample_weight(events.min()),
        *(x.small_sample_weight[distinct].max() for x in readings.survival),
    )
    if weight == 0:
        name = f"Wald test of {null}"
    else:
        grid = readings.curves.risk.times
        times = np.maximum(readings.times[distinct], grid[steps - 1])
        units = np.array(
            [subject_share(x, readings.sample.time[x.rows], grid, times) for x in arms]
        )
        joint = readings.curves.joint(steps, np.stack([np.eye(len(steps))] * len(arms)))
        pearson = covariance_under_null(survival, joint, events, units)
        # Each time takes the last of the distinct ones that it has reached.
        reached = np.searchsorted(steps, readings.steps[readings.position], "right") - 1
        picks = reached[:, None] == np.arange(len(steps))
        successive = np.kron(np.diff(np.eye(len(arms)), axis=0), picks)
        covariance = blend(np.asarray(weight), successive @ pearson @ successive.T, covariance)
    return inference.chi_squared(name, values, covariance, references.overall)


def gaps(readings: CurvesAtTimes) -> tuple[Floats, Floats]:
    """Return the differences between successive arms at all the times, and their covariance."""
    (steps, picks), n_arms = readings.selector(), readings.curves.n_arms
    joint = readings.curves.joint(steps, np.stack([picks] * n_arms))
    successive = np.kron(np.diff(np.eye(n_arms), axis=0), np.eye(len(readings.times)))
    return successive @ readings.estimate.ravel(), successive @ joint @ successive.T


def xie_liu(record: OutcomeFit, curves: Curves) -> ChiSquaredTest:
    if isinstance(curves, ColumnCurves) or record.sample.cluster is not None:
        raise DataError(
            'Xie and Liu\'s test allows for no clusters or augmentation. Use kind="score".'
        )
    score = WeightedScore(record.sample, curves.risk, record.weighting)
    return inference.chi_squared("Xie-Liu log-rank test", *logrank.xie_liu_logrank(score))


def throughout(
    record: OutcomeFit, curves: Curves, name: str, cov_type: str, arms: tuple[int, ...] = ()
) -> ChiSquaredTest:
    """The log-rank test of some `arms`, by default of all."""
    name, arms = f"{name} ({cov_type} variance)", arms or tuple(range(curves.n_arms))
    score = WeightedScore(record.sample, curves.risk, record.weighting, arms)
    reference, weight = record.references.of(*arms), theta_small_sample_weight(score.risk)
    if isinstance(curves, ColumnCurves):
        value, sandwich = logrank.augmented_logrank(curves)
    else:
        value, sandwich = logrank.weighted_logrank(score, cov_type)
    if not score.risk.arms_with_events:
        return inference.chi_squared(name, value, sandwich)
    covariance = sandwich
    if not (isinstance(curves, ColumnCurves) or reference.is_normal):
        centered = logrank.centered_covariance(score, cov_type)
        covariance = blend(np.asarray(record.references.weight(*arms)), centered, sandwich)
    if weight == 0:
        test = inference.chi_squared(name, value, sandwich)
        statistic = float(value @ np.linalg.pinv(covariance) @ value)
        corrected = inference.referred(name, statistic, len(value), reference)
        return replace(test, cluster_pvalue=corrected.cluster_pvalue)
    name = f"{name}, for few events"
    if len(arms) == 2:
        z = logrank.few_events_z(score.risk, value.item(), covariance.item(), weight)
        return inference.referred(name, z**2, 1, reference)
    pearson = logrank.few_events_covariance(score, score.equation.null, cov_type)
    covariance = blend(np.asarray(weight), pearson, covariance)
    return inference.chi_squared(name, value, covariance, reference)
