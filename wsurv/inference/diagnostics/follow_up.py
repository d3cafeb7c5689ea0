"""Weights that change over follow-up: their models, their size, and when not to trust them."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from wsurv._typing import Bools, Floats
from wsurv.core.follow_up import ANY_CENSORING, LAPSE, Stopping, Timing
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.diagnostics.periods import Periods
from wsurv.estimators.follow_up.models import StoppingModel
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio
from wsurv.exceptions import DataError
from wsurv.glm.model import glm_results
from wsurv.inference.checks import Check, in_arm
from wsurv.inference.diagnostics import target_trials
from wsurv.inference.diagnostics.balance import IMBALANCE
from wsurv.inference.intervals.wald import stacked

# Warn if the effective number at risk is below _FEWEST_EFFECTIVE, and also below _LEAST_SHARE of
# the actual number. For a hazard ratio, the effective number of events must reach that share too.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 20, 0.25
# Staying counts as almost impossible if its probability is below this share of the period's mean.
_NEAR_ZERO = 0.05
# The share of an arm that may stop where staying is almost impossible.
_MOST_UNREPRESENTED = 0.01
# The mean stabilised weight may differ from 1 by the factor _MEAN_WEIGHT, or by more if chance
# explains it. A mean below _LEAST_MEAN always fails.
_MEAN_WEIGHT, _LEAST_MEAN = 1.2, 2 / 3
# A term may be out of balance by so many standard deviations, or by more if chance explains it.
_PERIOD_IMBALANCE = 0.05
# The mean weight and the balance are judged only while at least _FEWEST_LEFT subjects remain, and
# at least _SHARE_LEFT of the most that remain in any period.
_FEWEST_LEFT, _SHARE_LEFT = 30, 0.1
# Each of those two checks has the significance level _FALSE_ALARMS over all models together. Only
# the _MOST_TESTED largest imbalances of a model are tested.
_FALSE_ALARMS, _MOST_TESTED = 0.02, 6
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
        option = "adherence=" if sample.copies is None else "per_protocol="
        raise DataError(
            f"The weights of this fit do not change over follow-up, as they would with {option} "
            "or censoring=. See weight_summary() and balance()."
        ).coded("not_available")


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
    """Return the times at which subjects stop, and the log probability of staying past them.

    Entry k of the latter is the Kaplan-Meier estimate after k of those times. It stabilises the
    weights.
    """
    assert arm.follow_up is not None
    pieces = arm.follow_up.pieces
    stopped = np.zeros(len(pieces.row), dtype=bool)
    for model in arm.follow_up.models:
        stopped |= model.decisions.leaving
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


def balance(sample: Sample, risk: RiskTable, times: Floats | None = None) -> pd.DataFrame:
    """Return the table of ``follow_up_balance()``, with any sorted `times` as a further level."""
    ends, rows = np.array([np.inf]) if times is None else times, []
    for arm, model in _models(risk):
        if model.decisions.stayed.any():
            periods = Periods(sample, model, ends)
            shifts = np.stack([periods.shift(weighted=x).T for x in (False, True)], axis=2)
            rows += [
                (model.name, sample.levels[arm], sample.labels.term(term), end, *shift)
                for term, of_term in zip(model.names, shifts, strict=True)
                for end, shift in zip(ends, of_term, strict=True)
            ]
    gaps = target_trials.balance_as_grace_ends(sample, risk) if times is None else {}
    for term, gap in gaps.items():
        rows.append(
            (target_trials.END_OF_GRACE, sample.levels[1], sample.labels.term(term), 0, *gap)
        )
    table = pd.DataFrame(rows, columns=["model", "arm", "term", "time", "before", "after"])
    table = table.set_index(["model", "arm", "term", "time"])
    return table.droplevel("time") if times is None else table


def follow_up_checks(sample: Sample, risk: RiskTable, *, quick: bool) -> Iterator[Check]:
    """Check the weights over follow-up. `quick` leaves out what the fit does not warn of."""
    lapses = sample.follow_up and sample.follow_up.adherence
    if lapses and lapses.timing_assumed:
        yield _timing_is_assumed(lapses)
    for code, arm in enumerate(risk.arms):
        if arm.follow_up is not None:
            yield _effective_at_risk(code, arm, risk.times)
    models = list(_models(risk))
    for code, model in models:
        yield _stopping_is_determined(sample, code, risk.arms[code], model)
        if not model.decisions.stayed.any():
            continue
        periods, level = Periods(sample, model), _FALSE_ALARMS / len(models)
        yield _mean_weight(code, periods, level)
        if model.names and len(periods.ends) > 1:
            yield _balance_by_period(code, periods, level)
        if model.names and not quick:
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
    """Check the effective number at risk: at the first time that fails, or else the worst."""
    assert arm.follow_up is not None
    # Weights that are uneven from the start, and sampling weights, have checks of their own.
    factor, heads = arm.follow_up.factor, arm.head_counts[0]
    total, squares = (ArmRisk.sum_at_risk(arm, x) for x in (factor, factor**2))
    effective = ratio(total**2, squares)
    threshold = np.minimum(_FEWEST_EFFECTIVE, _LEAST_SHARE * heads)
    room = np.where(heads > 0, ratio(effective, threshold), np.inf)
    step = np.argmax(room < 1) if (room < 1).any() else np.argmin(room)
    advice = Note(
        "few_carry_follow_up",
        "At time {time:g}, the weights over follow-up make the {heads:,.0f} {subjects} at risk "
        "with {arm:arm} worth only {effective:.1f}. From then on a few {subjects} carry the "
        "estimates, whose limits may be too narrow.",
        "End the analysis earlier with horizon=, or see how much truncated() changes it.",
        arm=code,
        time=np.append(0.0, times)[step],
        heads=heads[step],
        effective=effective[step],
    )
    return Check("effective at risk", effective[step], threshold[step], in_arm(code), advice, True)


def late_event_checks(risk: RiskTable) -> Iterator[Check]:
    """Check that a few events with large weights over follow-up do not decide a hazard ratio."""
    for code, arm in enumerate(risk.arms):
        counted = arm.event & risk.shared[arm.step]
        if arm.follow_up is None or not arm.follow_up.models or not counted.any():
            continue
        factor = arm.follow_up.factor[counted]
        effective = effective_size(factor)
        advice = Note(
            "late_events",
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
    remedy = (
        "If the protocol lets such {subjects} stop, count them as following it. Leave out any "
        "term that is a result of stopping."
    )
    if model.reason.schedule is not None:
        remedy = (
            "Leave out any term that is a result of starting, and with subset= any people who "
            "could not have followed both strategies."
        )
    advice = Note(
        "stopping_determined",
        "In the model of {model}, who {stopped} with {arm:arm} is nearly determined by "
        "{terms:terms}: {share:.0%} of the arm {stopped} where almost nobody like them stayed. "
        "No weights can stand in for them, so the estimates may be biased.",
        remedy,
        arm=code,
        model=model.name,
        terms=terms,
        share=share,
    )
    return Check("stopping determined", share, _MOST_UNREPRESENTED, _place(code, model), advice)


def _well_followed(periods: Periods) -> Bools:
    """Mark the periods after which enough subjects remain for a poor fit to matter."""
    return np.asarray(periods.remaining >= max(_FEWEST_LEFT, _SHARE_LEFT * periods.remaining.max()))


def _mean_weight(code: int, periods: Periods, level: float) -> Check:
    """Judge the mean stabilised weight where it is furthest from 1, given its chance variation."""
    logs, se = periods.log_mean_weight()
    logs = logs * _well_followed(periods)
    thresholds = np.maximum(-ndtri(level / 2 / len(logs)) * se, np.log(_MEAN_WEIGHT))
    # A low mean shows that nobody stands in for some who stopped. That biases the estimate even if
    # it came about by chance, so chance excuses it only down to _LEAST_MEAN.
    thresholds = np.minimum(thresholds, np.where(logs < 0, -np.log(_LEAST_MEAN), np.log(1e6)))
    worst = np.argmax(np.abs(logs) / thresholds)
    advice = Note(
        "mean_weight",
        "In the model of {model} with {arm:arm}, the mean stabilised weight reaches {mean:.2f}, "
        "where it should stay near 1. Those who remain do not stand for those who {stopped}, so "
        "the estimates may be biased.",
        _remedy(periods.model),
        arm=code,
        model=periods.model.name,
        mean=np.exp(logs[worst]),
    )
    value, threshold = np.exp([abs(logs[worst]), thresholds[worst]])
    return Check("mean weight", value, threshold, _place(code, periods.model), advice)


def _balance_by_period(code: int, periods: Periods, level: float) -> Check:
    """Judge the imbalance that has built up by the end of each period but the last."""
    shifts = np.cumsum(np.nan_to_num(periods.shift(weighted=True)), axis=0)[:-1]
    sizes = np.abs(shifts) * _well_followed(periods)[:-1, None]
    critical, checks = -ndtri(level / 2 / sizes.size), []
    # Each test takes a pass over the rows, so only the largest imbalances get one.
    for place in np.argsort(-sizes, axis=None)[:_MOST_TESTED]:
        last, term = divmod(int(place), sizes.shape[1])
        size, threshold = sizes[last, term], _PERIOD_IMBALANCE
        if size > threshold:
            threshold = max(
                threshold, size * critical / max(abs(periods.score_z(last, term)), 1e-3)
            )
        advice = Note(
            "imbalance_by_period",
            "The model of {model} with {arm:arm} fits follow-up as a whole, but not its parts. By "
            "time {time:.4g}, those who remain differ in {term:term} from all who could have "
            "{stopped}, even after weighting. The gap reaches {size:.2f} standard deviations, so "
            "the estimates may be biased.",
            _remedy(periods.model),
            arm=code,
            model=periods.model.name,
            time=max(periods.ends[np.argmax(sizes[:, term] > _PERIOD_IMBALANCE)], 0),
            size=size,
            term=periods.model.names[term],
        )
        checks.append(
            Check("balance by period", size, threshold, _place(code, periods.model), advice)
        )
        if checks[-1].fails:
            return checks[-1]
    return checks[0]


def _remedy(model: StoppingModel) -> str:
    """Say how to mend a model that fits some part of follow-up badly."""
    if model.reason.why == ANY_CENSORING:
        return (
            "If drop-out is mixed with the end of the study, model it alone, as in "
            'censoring="dropped_out ~ terms", or set horizon= to a time before the study ends '
            "for anyone. Otherwise give the terms a more flexible form, or products with time."
        )
    remedy = (
        "Let the model change over follow-up: with rows that begin at start, write a term lab as "
        "lab * bs(start, df=3). Or set an earlier horizon=."
    )
    if model.reason.timing_assumed:
        return f"First pass lapses=, since the wrong kind can cause this. {remedy}"
    return remedy


def _balance_check(sample: Sample, code: int, model: StoppingModel) -> Check:
    sizes = np.abs(Periods(sample, model, np.array([np.inf])).shift(weighted=True)[0])
    advice = Note(
        "follow_up_imbalance",
        "After weighting for {model}, those who stay with {arm:arm} still differ from all who "
        "could have {stopped}, by {size:.2f} standard deviations of {term:term}.",
        "Give that model a more flexible form of the term, such as a spline.",
        arm=code,
        model=model.name,
        term=model.names[sizes.argmax()],
        size=sizes.max(),
    )
    return Check("follow-up balance", sizes.max(), IMBALANCE, _place(code, model), advice)


def follow_up_notes(sample: Sample, risk: RiskTable) -> Iterator[Note]:
    """Say for a summary what the weights over follow-up do, and what they rest on."""
    if sample.copies is not None:
        yield target_trials.design_note(sample.copies)
    if sample.follow_up is None:
        return
    if sample.follow_up.weights is not None:
        yield Note("given_weights", "The given weights change over follow-up.")
    if sample.follow_up.arm is not None:
        yield Note("changing_arm", "The treatment changes: a subject may count in several arms.")
    for reason in sample.follow_up.reasons:
        finding = "Those who remain are weighted for {model} by a logistic model in each arm"
        if reason.schedule is not None:
            finding = (
                "A clone is censored as it departs from its strategy. Those who remain are "
                "weighted by a logistic model of starting in each arm"
            )
        elif reason.why == LAPSE:
            when = ", which can come at any time" if reason.timing is Timing.ANY_TIME else ""
            finding = f"Follow-up ends at the first lapse from the protocol{when}. {finding}"
        if reason.timing is None:
            finding = (
                "Follow-up ends at the first lapse from the protocol. Nobody is weighted up for "
                "that, so stopping must be unrelated to prognosis."
            )
        elif reason.terms.names:
            act = "stopping" if reason.schedule is None else "starting"
            finding += f", whose terms must hold all that affects both {act} and the outcome: "
            finding += "{terms:terms}."
        else:
            finding += ". It has no terms, so stopping must be unrelated to prognosis."
        yield Note("follow_up_model", finding, model=reason.name, terms=reason.terms.names)
    yield Note(
        "sizes_at_baseline",
        "The effective sizes are those at baseline.",
        "See weights_over_time() for later ones.",
    )
    for arm, model in _models(risk):
        if model.dropped:
            yield Note(
                "follow_up_terms_dropped",
                "Constant or collinear in the model of {model} with {arm:arm}, and left out of "
                "it: {terms:terms}.",
                arm=arm,
                model=model.name,
                terms=model.dropped,
            )
