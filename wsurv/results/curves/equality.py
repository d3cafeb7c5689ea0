"""Tests that the arms' curves are equal: at chosen times, or throughout."""

from dataclasses import replace

import numpy as np

from wsurv._typing import Floats
from wsurv.estimators.curves.base import ColumnCurves, Curves
from wsurv.estimators.hazard_ratio import logrank
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.hazard_ratio.rate_ratio import theta_small_sample_weight
from wsurv.estimators.small_samples.few_events import effective_events
from wsurv.exceptions import DataError, listing
from wsurv.results.curves.readings import Readings
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import all_pairs
from wsurv.results.record import OutcomeFit

# A joint Wald test needs this many effective events in each arm between successive times.
_FEWEST_IN_PERIOD = 5


def at_times(readings: Readings, what: str = "survival") -> ChiSquaredTest:
    """Test that the arms agree at all the times of `readings`."""
    arms, references = readings.curves.risk.arms, readings.references
    if not readings.followed.all():
        end = min(
            arm.end for arm, known in zip(arms, readings.followed, strict=True) if not all(known)
        )
        which = "Both" if len(arms) == 2 else "All"
        raise DataError(f"{which} arms are followed only up to {end:g}: test no later times.")
    times, pairs = listing(tuple(f"{t:g}" for t in readings.times)), all_pairs(len(arms))
    contrasts = readings.contrasts(pairs)
    # Times before any event, and times that repeat a step, add nothing to test.
    distinct = np.unique(readings.position, return_index=True)[1][readings.steps > 0]
    scarce = any(contrast.small_sample_weight[distinct].any() for contrast in contrasts)
    if not distinct.size or scarce or _has_sparse_period(readings):
        name = f"Test of equal {what} at {times}, for few events"
        z = np.array([contrast.z()[distinct if distinct.size else [0]] for contrast in contrasts])
        if z.size == 1:
            return inference.referred(name, z.item() ** 2, 1, references.overall)
        pvalues = [references.of(*pair).pvalue(own) for pair, own in zip(pairs, z, strict=True)]
        return inference.simes(name, np.concatenate(pvalues), (len(arms) - 1) * z.shape[1])
    name = f"Wald test of equal {what} at {times}"
    return inference.chi_squared(name, *gaps(readings), references.overall)


def gaps(readings: Readings) -> tuple[Floats, Floats]:
    """Return the differences between successive arms at all the times, and their covariance."""
    (steps, picks), n_arms = readings.selector(), readings.curves.n_arms
    joint = readings.curves.joint(steps, np.stack([picks] * n_arms))
    successive = np.kron(np.diff(np.eye(n_arms), axis=0), np.eye(len(readings.times)))
    return successive @ readings.estimate.ravel(), successive @ joint @ successive.T


def _has_sparse_period(readings: Readings) -> bool:
    """Tell whether an arm has too few events between two times for their joint covariance."""
    steps = readings.steps[readings.steps > 0]
    arms, after = readings.curves.risk.arms, np.append(-1, steps[:-1])
    return any((effective_events(arm, steps, after) < _FEWEST_IN_PERIOD).any() for arm in arms)


def xie_liu(record: OutcomeFit, curves: Curves) -> ChiSquaredTest:
    if isinstance(curves, ColumnCurves) or record.sample.cluster is not None:
        raise DataError(
            'Xie and Liu\'s test allows for no clusters or augmentation. Use kind="score".'
        )
    score = WeightedScore(record.sample, curves.risk, record.weighting)
    return inference.chi_squared("Xie-Liu log-rank test", *logrank.xie_liu_logrank(score))


def throughout(record: OutcomeFit, curves: Curves, name: str, cov_type: str) -> ChiSquaredTest:
    """The log-rank test of all arms. With few events it combines those of every pair."""
    name, arms = f"{name} ({cov_type} variance)", tuple(range(curves.n_arms))
    if len(arms) == 2 or theta_small_sample_weight(curves.risk) == 0 or not curves.risk.times.size:
        return _logrank(record, curves, name, cov_type, arms)
    # Two arms without an event do not differ.
    informative = [x for x in all_pairs(len(arms)) if curves.risk.of_arms(x).arms_with_events]
    pvalues = [_logrank(record, curves, name, cov_type, pair).pvalue for pair in informative]
    pvalues += [1.0] * (len(all_pairs(len(arms))) - len(pvalues))
    return inference.simes(f"{name}, for few events", np.array(pvalues), len(arms) - 1)


def _logrank(
    record: OutcomeFit, curves: Curves, name: str, cov_type: str, arms: tuple[int, ...]
) -> ChiSquaredTest:
    score = WeightedScore(record.sample, curves.risk, record.weighting, arms)
    augmented = isinstance(curves, ColumnCurves)
    reference, weight = record.references.of(*arms), theta_small_sample_weight(score.risk)
    if augmented:
        value, covariance = logrank.augmented_logrank(curves)
    else:
        value, covariance = logrank.weighted_logrank(score, cov_type)
    if weight == 0 or not score.risk.arms_with_events:
        test = inference.chi_squared(name, value, covariance)
        if reference.is_normal:
            return test
    if not (augmented or reference.is_normal):
        covariance = logrank.centered_covariance(score, cov_type)
    if weight == 0:
        statistic = float(value @ np.linalg.pinv(covariance) @ value)
        corrected = inference.referred(name, statistic, len(value), reference)
        return replace(test, cluster_pvalue=corrected.pvalue)
    z = logrank.few_events_z(score.risk, value.item(), covariance.item(), weight)
    return inference.referred(f"{name}, for few events", z**2, 1, reference)
