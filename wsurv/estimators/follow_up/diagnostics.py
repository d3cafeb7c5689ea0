"""How large the weights grow over follow-up, what they balance, and when not to trust them."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.follow_up.models import StoppingModel
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio

# Few subjects carry a curve if those at risk are worth fewer than this many of equal weight,
# and under this share of their number.
FEWEST_EFFECTIVE, LEAST_SHARE = 20, 0.25
# Staying is almost impossible below this share of the average chance of it.
NEAR_ZERO = 0.05
# The share of an arm that may stop where staying is almost impossible.
MOST_UNREPRESENTED = 0.01


class WeightsAtRisk(NamedTuple):
    """At each time: those at risk, their effective number, and their stabilised weights."""

    at_risk: Floats
    effective: Floats
    mean: Floats
    largest: Floats


def weights_at_risk(sample: Sample, arm: ArmRisk, times: Floats) -> WeightsAtRisk:
    """Describe the whole weights at a moderate number of `times`, without the sampling weights.

    A weight is stabilised by the mean of the arm's baseline weights, and by the Kaplan-Meier chance
    of not having stopped since the subject's entry. Its mean should then stay near 1. Where
    follow-up begins, those who start are counted.
    """
    assert arm.follow_up is not None and arm.start is not None
    pieces, case_weights = arm.follow_up.pieces, sample.case_weights[arm.rows]
    weights, first = arm.weights / case_weights, pieces.is_first
    if arm.follow_up.models:
        baseline = ratio(weights, arm.follow_up.factor)[first]
        weights = weights / np.average(baseline, weights=(case_weights * (weights > 0))[first])
    stops, log_staying = _log_staying(sample, arm)
    entered = log_staying[np.searchsorted(stops, pieces.start[first])][np.cumsum(first) - 1]
    table = np.full((4, len(times)), np.nan)
    times = np.where(times == sample.first_time, np.nextafter(times, np.inf), times)
    for place, time in enumerate(times):
        rows = np.flatnonzero((arm.start < time) & (time <= arm.stop))
        own = weights[rows] * np.exp(log_staying[np.searchsorted(stops, time)] - entered[rows])
        table[:2, place] = len(rows), ratio(weights[rows].sum() ** 2, weights[rows] @ weights[rows])
        if rows.size:
            table[2:, place] = np.average(own, weights=case_weights[rows]), own.max()
    return WeightsAtRisk(*table)


def _log_staying(sample: Sample, arm: ArmRisk) -> tuple[Floats, Floats]:
    """Return the times of modelled stops, and the log chance of getting past 0, 1, ... of them."""
    assert arm.follow_up is not None
    pieces = arm.follow_up.pieces
    stopped = np.zeros(len(pieces.row), dtype=bool)
    for model in arm.follow_up.models:
        stopped |= model.decisions.stopped
    times, weights = np.unique(pieces.stop[stopped]), sample.case_weights[arm.rows]
    # Each stop is compared with those who are followed just after it.
    after = ArmRisk.of(
        np.nextafter(times, np.inf), arm.rows, pieces.start, pieces.stop, stopped, weights
    )
    staying = after.sum_at_risk(weights)[1:]
    stopping = np.bincount(
        np.searchsorted(times, pieces.stop[stopped]), weights[stopped], len(times)
    )
    chances = np.where(staying > 1e-9 * stopping, staying / (staying + stopping), 1.0)
    return times, np.append(0.0, np.cumsum(np.log(chances)))


def stayers_balance(model: StoppingModel) -> tuple[Floats, Floats]:
    """Compare those who stay with all who could have stopped, before and after weighting.

    Each term of `model.names` gets the difference of its means over its standard deviation, with
    all decisions pooled. After weighting, those who stay count ``1 / (1 - p)`` times.
    """
    stayed = model.weights * model.decisions.stayed
    weighted = stayed * np.exp(np.logaddexp(0, model.linear) * model.decisions.stayed)
    return model.standardized_means(stayed), model.standardized_means(weighted)


def follow_up_notes(sample: Sample, risk: RiskTable) -> list[Note]:
    """Return the warnings about weights that change over follow-up."""
    notes = []
    for code, arm in enumerate(risk.arms):
        if arm.follow_up is not None:
            notes += _few_carry_the_curve(code, arm, risk.times)
            for model in arm.follow_up.models:
                notes += _stopping_is_determined(sample, code, arm, model)
    return notes


def _few_carry_the_curve(code: int, arm: ArmRisk, times: Floats) -> list[Note]:
    assert arm.follow_up is not None
    # Weights that are uneven from the start, and sampling weights, have checks of their own.
    factor, heads = arm.follow_up.factor, arm.head_counts[0]
    total, squares = (ArmRisk.sum_at_risk(arm, x) for x in (factor, factor**2))
    effective = ratio(total**2, squares)
    few = np.flatnonzero((effective < FEWEST_EFFECTIVE) & (effective < LEAST_SHARE * heads))
    if not few.size:
        return []
    return [
        Note(
            "few_carry_follow_up",
            "At time {time:g}, the weights over follow-up make the {heads:,.0f} subjects at risk "
            "with {arm:arm} worth only {effective:.1f}. From then on a few subjects carry the "
            "estimates, whose limits may be too narrow.",
            "End the analysis earlier with horizon=, or see how much truncated() changes it.",
            arm=code,
            time=times[few[0] - 1],
            heads=heads[few[0]],
            effective=effective[few[0]],
        )
    ]


def _stopping_is_determined(
    sample: Sample, code: int, arm: ArmRisk, model: StoppingModel
) -> list[Note]:
    decisions, weights = model.decisions, model.weights
    staying = expit(-model.linear)
    totals = (np.bincount(decisions.period, x).astype(float) for x in (weights * staying, weights))
    doomed = decisions.stopped & (staying < NEAR_ZERO * ratio(*totals)[decisions.period])
    share = weights[doomed].sum() / sample.case_weights[arm.subjects].sum()
    if share <= MOST_UNREPRESENTED:
        return []
    # The terms that add most to the log odds of those subjects.
    added = model.standardized_means(weights * doomed) * model.slopes
    return [
        Note(
            "stopping_determined",
            "In the model of {model}, who stops with {arm:arm} is nearly determined by "
            "{terms:terms}: {share:.0%} of the arm stopped where almost nobody like them stayed. "
            "No weights can stand in for them, so the estimates may be biased.",
            "If the protocol lets such subjects stop, count them as following it. Leave out any "
            "term that is a result of stopping.",
            arm=code,
            model=model.reason.name,
            terms=[model.names[j] for j in np.flatnonzero(added >= added.max() / 2)],
            share=share,
        )
    ]
