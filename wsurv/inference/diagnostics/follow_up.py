"""Weights that change over follow-up: their models, their size, and when not to trust them."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from wsurv._typing import Floats
from wsurv.core.follow_up import LAPSE, Stopping, Timing
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.follow_up.models import StoppingModel
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio
from wsurv.exceptions import DataError
from wsurv.glm.model import glm_results
from wsurv.inference.checks import Check, in_arm
from wsurv.inference.diagnostics.balance import IMBALANCE
from wsurv.inference.intervals.wald import stacked

# Few subjects carry a curve if those at risk are worth fewer than this many of equal weight,
# and under this share of their number. The share also holds for the events of a hazard ratio.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 20, 0.25
# Staying is almost impossible below this share of the average chance of it.
_NEAR_ZERO = 0.05
# The share of an arm that may stop where staying is almost impossible.
_MOST_UNREPRESENTED = 0.01
# The most times at which the weights are described by default.
_MOST_TIMES = 60


def _models(risk: RiskTable) -> Iterator[tuple[int, StoppingModel]]:
    for code, arm in enumerate(risk.arms):
        yield from ((code, model) for model in (arm.follow_up.models if arm.follow_up else ()))


def fitted_models(sample: Sample, risk: RiskTable) -> dict[str, dict[Hashable, Any]]:
    """Return the statsmodels results of ``follow_up_models``."""
    reasons = sample.follow_up.modelled if sample.follow_up else ()
    fits: dict[str, dict[Hashable, Any]] = {reason.name: {} for reason in reasons}
    for arm, model in _models(risk):
        (solved, design, subjects), name = model.solved(), model.name
        response = pd.Series(solved.endog, sample.index[subjects], name=name)
        fit = glm_results(response, design, solved.family, solved.weights, solved.estimates)
        fits.setdefault(name, {})[sample.levels[arm]] = fit
    return fits


def require_changing_weights(sample: Sample) -> None:
    if sample.follow_up is None:
        raise DataError(
            "The weights of this fit do not change over follow-up, as they would with adherence= "
            "or censoring=. See weight_summary() and balance()."
        )


def default_times(risks: Sequence[RiskTable], first: float) -> Floats:
    """Return the `first` time and those at which a row ends, or evenly spaced ones if many."""
    ends = np.concatenate([arm.stop for risk in risks for arm in risk.arms])
    times = np.union1d(first, ends[ends > first])
    return times if len(times) <= _MOST_TIMES else np.linspace(first, times[-1], _MOST_TIMES)


def weights_over_time(sample: Sample, risk: RiskTable, times: Floats) -> pd.DataFrame:
    """Return the table of ``weights_over_time()``."""
    # Where follow-up begins, those who start are counted.
    after = np.where(times == sample.first_time, np.nextafter(times, np.inf), times)
    parts = [_weights_at_risk(sample, arm, after) for arm in risk.arms]
    return stacked(parts, {"arm": sample.levels}, {"time": times})


def _weights_at_risk(sample: Sample, arm: ArmRisk, times: Floats) -> dict[str, Any]:
    assert arm.follow_up is not None and arm.start is not None
    pieces, case_weights = arm.follow_up.pieces, sample.case_weights[arm.rows]
    weights, first = arm.weights / case_weights, pieces.is_first
    if sample.follow_up is not None and sample.follow_up.weights is None:
        baseline = ratio(weights, arm.follow_up.factor)[first]
        weights = weights / np.average(baseline, weights=(case_weights * (weights > 0))[first])
    stops, log_staying = _log_staying(sample, arm)
    entered = log_staying[np.searchsorted(stops, pieces.start[first])][np.cumsum(first) - 1]
    mean, largest = np.full((2, len(times)), np.nan)
    for place, time in enumerate(times):
        if (rows := np.flatnonzero((arm.start < time) & (time <= arm.stop))).size:
            own = weights[rows] * np.exp(log_staying[np.searchsorted(stops, time)] - entered[rows])
            mean[place], largest[place] = np.average(own, weights=case_weights[rows]), own.max()
    at_risk, total, squares = arm.at_times(times)
    effective = ratio(total**2, squares)
    return {"at_risk": at_risk.astype(int), "effective": effective, "mean": mean, "max": largest}


def _log_staying(sample: Sample, arm: ArmRisk) -> tuple[Floats, Floats]:
    """Return the times of modelled stops, and the log chance of getting past 0, 1, ... of them."""
    assert arm.follow_up is not None
    pieces = arm.follow_up.pieces
    stopped = np.zeros(len(pieces.row), dtype=bool)
    for model in arm.follow_up.models:
        stopped |= model.decisions.stopped
    times, weights = np.unique(pieces.stop[stopped]), sample.case_weights[arm.rows]
    # Each stop is compared with those who are followed just after it.
    grid, no_events = np.nextafter(times, np.inf), np.zeros_like(stopped)
    after = ArmRisk.of(grid, arm.rows, pieces.start, pieces.stop, no_events, weights)
    staying = after.sum_at_risk(weights)[1:]
    stopping = np.bincount(
        np.searchsorted(times, pieces.stop[stopped]), weights[stopped], len(times)
    )
    chances = np.where(staying > 1e-9 * stopping, staying / (staying + stopping), 1.0)
    return times, np.append(0.0, np.cumsum(np.log(chances)))


def _stayers_balance(sample: Sample, model: StoppingModel) -> Floats:
    """Return the standardised means of the terms in those who stay, before and after weighting.

    They are summed over a subject's occasions to stop. Those of one occasion would shrink to 0 as
    the same follow-up is cut into more rows.
    """
    weights, pieces = model.weights, model.pieces
    occasions = weights.sum() / sample.case_weights[pieces.subject[pieces.is_first]].sum()
    stayed = weights * model.decisions.stayed
    weighted = stayed * np.exp(np.logaddexp(0, model.linear) * model.decisions.stayed)
    return np.asarray(
        occasions * np.array([model.standardized_means(x) for x in (stayed, weighted)])
    )


def balance(sample: Sample, risk: RiskTable) -> pd.DataFrame:
    """Return the table of ``follow_up_balance()``."""
    rows = [
        (model.name, sample.levels[arm], sample.labels.term(term), *differences)
        for arm, model in _models(risk)
        if model.decisions.stayed.any()
        for term, *differences in zip(model.names, *_stayers_balance(sample, model), strict=True)
    ]
    return pd.DataFrame(rows, columns=["model", "arm", "term", "before", "after"]).set_index(
        ["model", "arm", "term"]
    )


def follow_up_checks(sample: Sample, risk: RiskTable, *, quick: bool) -> Iterator[Check]:
    """Check the weights over follow-up. `quick` leaves out what the fit does not warn of."""
    lapses = sample.follow_up and sample.follow_up.adherence
    if lapses and lapses.timing_assumed:
        yield _timing_is_assumed(lapses)
    for code, arm in enumerate(risk.arms):
        if arm.follow_up is not None:
            yield _effective_at_risk(code, arm, risk.times)
    for code, model in _models(risk):
        yield _stopping_is_determined(sample, code, risk.arms[code], model)
        if not quick and model.names and model.decisions.stayed.any():
            yield _balance_check(sample, code, model)


def _timing_is_assumed(lapses: Stopping) -> Check:
    advice = Note(
        "lapses_unnamed",
        "The rows are not on a common grid, so they cannot tell when subjects could leave the "
        'protocol. This fit assumes lapses="{timing}", and may be biased if that is wrong.',
        'Pass lapses="at_visits" if subjects could stop only as a row starts, or '
        'lapses="any_time" if a row was cut where they stopped.',
        timing=lapses.timing and lapses.timing.value,
    )
    return Check("lapses", 1, 0, advice=advice)


def _effective_at_risk(code: int, arm: ArmRisk, times: Floats) -> Check:
    """Judge the first event time at which few subjects carry the curve, or else the nearest."""
    assert arm.follow_up is not None
    # Weights that are uneven from the start, and sampling weights, have checks of their own.
    factor, heads = arm.follow_up.factor, arm.head_counts[0]
    total, squares = (ArmRisk.sum_at_risk(arm, x) for x in (factor, factor**2))
    effective = ratio(total**2, squares)
    limit = np.minimum(_FEWEST_EFFECTIVE, _LEAST_SHARE * heads)
    room = np.where(heads > 0, ratio(effective, limit), np.inf)
    step = np.argmax(room < 1) if (room < 1).any() else np.argmin(room)
    advice = Note(
        "few carry follow-up",
        "At time {time:g}, the weights over follow-up make the {heads:,.0f} subjects at risk "
        "with {arm:arm} worth only {effective:.1f}. From then on a few subjects carry the "
        "estimates, whose limits may be too narrow.",
        "End the analysis earlier with horizon=, or see how much truncated() changes it.",
        arm=code,
        time=np.append(0.0, times)[step],
        heads=heads[step],
        effective=effective[step],
    )
    return Check("effective at risk", effective[step], limit[step], in_arm(code), advice, True)


def late_event_checks(risk: RiskTable) -> Iterator[Check]:
    """Check that a few events with large weights over follow-up do not decide a hazard ratio."""
    for code, arm in enumerate(risk.arms):
        counted = arm.event & risk.shared[arm.step]
        if arm.follow_up is None or not arm.follow_up.models or not counted.any():
            continue
        factor = arm.follow_up.factor[counted]
        effective = effective_size(factor)
        advice = Note(
            "late events",
            "The weights over follow-up make the {events:,} events with {arm:arm} worth only "
            "{effective:.1f}. The hazard ratio is that of full follow-up until time {end:g}, so a "
            "few late events stand for everyone who left, and it is unstable.",
            "Set horizon= to a time at which many are still followed.",
            arm=code,
            events=len(factor),
            effective=effective,
            end=risk.times[risk.last_shared_step - 1],
        )
        share = effective / len(factor)
        yield Check("late events", share, _LEAST_SHARE, in_arm(code), advice, least=True)


def _place(arm: int, model: StoppingModel) -> Note:
    return Note("model", "{model}, {arm:arm}", arm=arm, model=model.name)


def _stopping_is_determined(sample: Sample, code: int, arm: ArmRisk, model: StoppingModel) -> Check:
    decisions, weights = model.decisions, model.weights
    staying = expit(-model.linear)
    totals = (np.bincount(decisions.period, x).astype(float) for x in (weights * staying, weights))
    unmatched = decisions.stopped & (staying < _NEAR_ZERO * ratio(*totals)[decisions.period])
    share = weights[unmatched].sum() / sample.case_weights[arm.subjects].sum()
    terms = []
    if share:
        # Name the terms that add most to the log odds of those subjects.
        added = model.standardized_means(weights * unmatched) * model.slopes
        terms = [model.names[j] for j in np.flatnonzero(added >= added.max() / 2)]
    advice = Note(
        "stopping determined",
        "In the model of {model}, who stops with {arm:arm} is nearly determined by "
        "{terms:terms}: {share:.0%} of the arm stopped where almost nobody like them stayed. "
        "No weights can stand in for them, so the estimates may be biased.",
        "If the protocol lets such subjects stop, count them as following it. Leave out any "
        "term that is a result of stopping.",
        arm=code,
        model=model.name,
        terms=terms,
        share=share,
    )
    return Check("stopping determined", share, _MOST_UNREPRESENTED, _place(code, model), advice)


def _balance_check(sample: Sample, code: int, model: StoppingModel) -> Check:
    sizes = np.abs(_stayers_balance(sample, model)[1])
    advice = Note(
        "follow-up imbalance",
        "After weighting for {model}, those who stay with {arm:arm} still differ from all who "
        "could have stopped, by {size:.2f} standard deviations of {term:term}.",
        "Give that model a more flexible form of the term, such as a spline.",
        arm=code,
        model=model.name,
        term=model.names[sizes.argmax()],
        size=sizes.max(),
    )
    return Check("follow-up balance", sizes.max(), IMBALANCE, _place(code, model), advice)


def follow_up_notes(sample: Sample, risk: RiskTable) -> Iterator[Note]:
    """Say for a summary what the weights over follow-up do, and what they rest on."""
    if sample.follow_up is None:
        return
    if sample.follow_up.weights is not None:
        yield Note("given weights", "The given weights change over follow-up.")
    if sample.follow_up.arm is not None:
        yield Note("changing arm", "The treatment changes: a subject may count in several arms.")
    for reason in sample.follow_up.reasons:
        finding = "Those who remain are weighted for {model} by a logistic model in each arm"
        if reason.why == LAPSE:
            finding = f"Follow-up ends at the first lapse from the protocol. {finding}"
        if reason.why == LAPSE and reason.timing is Timing.ANY_TIME:
            finding += " of the hazard of a lapse at any time"
        if reason.timing is None:
            finding = (
                "Follow-up ends at the first lapse from the protocol. Nobody is weighted up for "
                "that, so stopping must be unrelated to prognosis."
            )
        elif reason.terms.names:
            finding += ", whose terms must hold all that affects both stopping and the outcome: "
            finding += "{terms:terms}."
        else:
            finding += ". It has no terms, so stopping must be unrelated to prognosis."
        yield Note("follow-up model", finding, model=reason.name, terms=reason.terms.names)
    yield Note(
        "sizes at baseline",
        "The effective sizes are those at baseline.",
        "See weights_over_time() for later ones.",
    )
    for arm, model in _models(risk):
        if model.dropped:
            yield Note(
                "follow-up terms dropped",
                "Constant or collinear in the model of {model} with {arm:arm}, and left out of "
                "it: {terms:terms}.",
                arm=arm,
                model=model.name,
                terms=model.dropped,
            )
