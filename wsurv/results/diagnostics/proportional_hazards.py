"""Whether the hazard ratio is constant over time: the test and the figure."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.notes import Note, warn
from wsurv.core.options import choose
from wsurv.estimators.few_events import FEW, effective_events
from wsurv.estimators.hazard_ratio import over_time
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.variances import ROBUST, Variance
from wsurv.exceptions import DataError, EstimationError
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.estimates import Estimates, Wald
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.pooling.rubin import pooled
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.wording import confidence, time_label
from wsurv.rendering import figures
from wsurv.results.labels import arm_style

# By default a window of the figure holds this many effective events of every arm, if it can.
_IN_WINDOW = 40


def _score(record: OutcomeFit) -> tuple[WeightedScore, Variance, Floats]:
    """Return the weighted score, its variance, and each arm's effective events."""
    sample, risk = record.sample, record.risk
    for arm in sorted(set(range(sample.n_arms)) - set(risk.arms_with_events)):
        raise EstimationError(
            f"The arm {sample.label(arm)} has no events while another is followed, so its hazard "
            "ratio has no course over time. Compare the arms with SurvivalCurves."
        ).coded("no_events")
    score = WeightedScore(sample, risk, record.weighting)
    if (
        np.count_nonzero(score.equation.events.any(axis=0) & risk.shared[: score.equation.n_steps])
        < 2
    ):
        message = "All events fall at one time, so the hazard ratio has no course over time."
        raise EstimationError(message).coded("no_estimate")
    # This test uses the weighted score alone. After a lasso, a variance that allows for the fit
    # applies only to the augmented score, so hold the weights fixed.
    lasso = any(x.basis is None for x in record.weighting.scores.values())
    variance = ROBUST if lasso and record.variance.allows_for_fit else record.variance
    last = np.array([risk.last_shared_step])
    return score, variance, np.concatenate([effective_events(arm, last) for arm in risk.arms])


def proportional_hazards_test(record: OutcomeFit, transform: str) -> ChiSquaredTest:
    """Return the test of ``proportional_hazards_test()``."""
    choose("transform", transform, ("km", "identity", "log"))
    score, variance, events = _score(record)
    theta, sample = score.equation.solve(), record.sample
    clock = over_time.pooled_risk(score.equation)
    if transform != "km":
        times = record.risk.times[: score.equation.n_steps - 1]
        if transform == "log" and times[0] <= 0:
            message = 'There are events at time 0, which has no log. Use transform="km".'
            raise DataError(message).coded("bad_option")
        values = np.log(times) if transform == "log" else times
        clock = np.append(0.0, (values - values[0]) / (values[-1] - values[0]))
    trend, distribution = (
        over_time.trend_score(score, theta, clock),
        record.cluster_correction.overall,
    )
    if distribution.is_normal:
        covariance = trend.covariance(theta, variance)
    else:
        # The clusters' contributions sum to the score, and not to 0. Centre them, as the t
        # distribution assumes.
        influence, weights = trend.influence(theta, variance), record.weighting.total
        influence = influence - np.outer(weights / weights.sum(), influence.sum(axis=0))
        covariance = sample.sampling.covariance(influence)
    if events.min() < FEW:
        finding = (
            "The arm {arm:arm} has few events ({events:.3g} in effect), so the test of "
            "proportional hazards is rough and has little power."
        )
        arm = int(events.argmin())
        warn(Note("few_events_to_test", finding, arm=arm, events=events[arm]), sample)
    name = "Test of proportional hazards" + (" for all arms" if sample.n_arms > 2 else "")
    name += ", with the weights held fixed" if variance != record.variance else ""
    return wald.chi_squared(name, trend.equation.score(theta), covariance, distribution)


def _smoothed(record: OutcomeFit, span: Any) -> tuple[Floats, Floats, Floats]:
    """Return times, and the log hazard ratios and their errors, of shape (time, ratio)."""
    score, variance, events = _score(record)
    if span is None:
        span = np.clip(_IN_WINDOW / events.min(), 0.4, 1.0)
    elif not isinstance(span, numbers.Real) or not 0 < float(span) <= 1:
        message = f"span={span!r} must be a share of the events, above 0 and at most 1."
        raise DataError(message).coded("bad_option")
    times, estimate, se = over_time.smoothed(score, variance, float(span))
    if np.isnan(estimate).all():
        raise EstimationError(
            f"The arm {record.sample.label(int(events.argmin()))} has too few events "
            f"({events.min():.3g} in effect) to follow the hazard ratio over time with "
            f"span={float(span):.2g}. Plot the curves of SurvivalCurves instead."
        ).coded("few_events")
    return times, estimate, se


def log_ratios_over_time(records: Sequence[OutcomeFit], span: Any, alpha: float) -> pd.DataFrame:
    """Return the smoothed log hazard ratio of each ``arm`` at each ``time``, with its limits."""
    sample, smoothed = records[0].sample, [_smoothed(record, span) for record in records]
    times, arms, each = smoothed[0][0], range(1, sample.n_arms), []
    for record, (own, *values) in zip(records, smoothed, strict=True):
        # Imputations may differ in their events, and so in the times that they are smoothed at.
        intervals = [Wald(*(np.interp(times, own, x[:, arm - 1]) for x in values)) for arm in arms]
        distributions = [record.cluster_correction.of(arm, 0) for arm in arms]
        each.append(Estimates(intervals, distributions, is_ratio=True))
    parts = pooled(Quantity.hazard_ratio(sample), each).columns(alpha, log=True)
    return wald.stacked(parts, {"arm": sample.levels[1:]}, {"time": times})


def plot_over_time(
    records: Sequence[OutcomeFit],
    theta: Floats,
    span: Any,
    alpha: float,
    ax: Any,
    until: float | None = None,
) -> Any:
    sample = records[0].sample
    return figures.log_hazard_ratio(
        log_ratios_over_time(records, span, alpha),
        theta,
        time_label=time_label(sample.unit),
        interval_label=f"{confidence(alpha)} pointwise interval",
        **arm_style(sample),
        until=until,
        ax=ax,
    )
