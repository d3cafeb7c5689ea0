"""Each arm's subjects, events, follow-up and rate, crude and weighted."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.notes import Note
from wsurv.core.options import read_alpha
from wsurv.core.sample import Sample
from wsurv.estimators.risk import RiskTable, ratio
from wsurv.exceptions import DataError
from wsurv.inference.curves.at_times import crossing
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.record import OutcomeFit
from wsurv.results.tables.flow import ever_at_risk


@dataclass(frozen=True, eq=False)
class _Totals:
    """Each subject's part in an arm's totals. `rows` are their positions in the sample."""

    rows: Ints
    # Their weight at baseline, their time at risk, and whether that ended without an event.
    weight: Floats
    duration: Floats
    censored: Bools
    # Their weighted time at risk, and the weight of their event or 0.
    person_time: Floats
    event: Floats


def _totals(record: OutcomeFit, arm: int, *, weighted: bool) -> _Totals:
    sample, changing = record.sample, record.risk.arms[arm].follow_up
    weight = record.weighting.total if weighted else np.ones(sample.nobs)
    entry = np.zeros(sample.nobs) if sample.entry is None else sample.entry
    if changing is None:
        rows: Ints = np.flatnonzero((sample.arm == arm) & ever_at_risk(sample))
        duration, event, weight = (sample.time - entry)[rows], sample.event[rows], weight[rows]
        return _Totals(rows, weight, duration, ~event, weight * duration, weight * event)
    pieces, subject = changing.pieces, changing.pieces.subject
    length = np.maximum(pieces.stop - np.maximum(pieces.start, entry[subject]), 0)
    length *= changing.factor > 0
    event = changing.event & sample.event[subject]
    own = record.risk.arms[arm].weights if weighted else weight[subject]
    first = np.flatnonzero(pieces.is_first)
    # The caller's own weights may have changed by the time that a subject joins the arm.
    given = sample.follow_up is not None and sample.follow_up.weights is not None
    rows = subject[first]
    at_baseline = np.where(given & (own[first] > 0), own[first], weight[rows])
    duration, events, *sums = (
        np.add.reduceat(x, first) for x in (length, 1.0 * event, own * length, own * event)
    )
    kept = ever_at_risk(sample)[rows]
    columns: list[Any] = [rows, at_baseline, duration, events == 0, *sums]
    return _Totals(*(column[kept] for column in columns))


def _median_follow_up(own: _Totals) -> float:
    """Return the median of the Kaplan-Meier curve whose event is censoring; NaN if it has none."""
    risk = RiskTable.of(own.duration, own.censored, [np.arange(len(own.rows))], own.weight)
    return crossing(risk.times, risk.arms[0].survival[1:], 0.5, own.duration.max(initial=0.0))


def _rate(
    sample: Sample, own: _Totals, events: Floats, *, poisson: bool
) -> tuple[float, float, float, float]:
    """Return a rate, its variance and degrees of freedom, and how far one event would raise it."""
    time = own.person_time.sum() or np.nan
    rate, design = events.sum() / time, sample.sampling.take(own.rows)
    one_more = float(ratio(own.person_time, own.duration) @ own.person_time / time**2)
    if poisson:
        return rate, rate / time, np.inf, one_more
    variance = float(design.covariance((events - rate * own.person_time) / time))
    if design.cluster is None:
        return rate, variance, np.inf, one_more
    # The degrees of freedom are this arm's clusters less its strata. Without strata, a single
    # cluster gives no variance, so they are NaN.
    df = design.degrees_of_freedom
    return rate, variance, max(df, 1) if design.strata else df or np.nan, one_more


def _limits(rates: Floats, alpha: float) -> tuple[float, float]:
    """Return limits from the results of `_rate` in each imputation, by Rubin's rules.

    They are the exact Poisson limits of the number of events that would give the rate this
    variance, which is reduced for few degrees of freedom as by Korn and Graubard.
    """
    (rate, variance, df, one_more), m = rates.mean(axis=0), len(rates)
    if m > 1 and (between := (1 + 1 / m) * rates[:, 0].var(ddof=1)) > 0:
        variance += between
        df = 1 / max(1 / df + (between / variance) ** 2 / (m - 1), 1e-12)
    # `per_event` is how much of the rate each effective event makes up. If the variance is 0, as
    # without events, use the rise that one more event would bring.
    per_event = variance / rate if variance > 1e-12 * rate**2 else one_more
    per_event *= (stats.t.isf(alpha / 2, min(df, 1e12)) / stats.norm.isf(alpha / 2)) ** 2
    events = rate / per_event
    lower = stats.gamma.ppf(alpha / 2, events) if events else 0.0
    return per_event * lower, per_event * stats.gamma.isf(alpha / 2, events + 1)


def outcome_table(records: Sequence[OutcomeFit], per: Any, alpha: float) -> pd.DataFrame:
    """Return the table of ``outcome_table()``, of one fit or of several imputations."""
    if not isinstance(per, numbers.Real) or not 0 < float(per) < np.inf:
        message = f"per={per!r} must be a positive amount of person-time, such as 1000."
        raise DataError(message).coded("bad_option")
    alpha, sample = read_alpha(alpha), records[0].sample
    index = pd.Index(sample.levels, name="arm", tupleize_cols=False)
    if sample.cause is not None:
        causes = pd.Index(sample.causes, name="cause", tupleize_cols=False)
        index = pd.MultiIndex.from_product([index, causes])
    halves = []
    for weighted in (False, True):
        rows = [row for arm in range(sample.n_arms) for row in _rows(records, arm, weighted, alpha)]
        half = pd.DataFrame(rows, index)
        half[["rate", "rate_lower", "rate_upper"]] *= float(per)
        halves.append(half.add_prefix("weighted_") if weighted else half)
    return pd.concat(halves, axis=1)


def shared_events(records: Sequence[OutcomeFit]) -> Iterator[Note]:
    """Say how many people had the events that a target trial counts in their copies."""
    if records[0].sample.copies is None:
        return
    counts = []
    for sample in (record.sample for record in records):
        assert sample.copies is not None
        by_arm = [sample.copies.people(sample.event & (sample.arm == x)) for x in (0, 1)]
        people = sample.copies.people(sample.event & (sample.arm <= 1))
        counts.append(
            [sample.event.sum(), sample.copies.people(sample.event), sum(by_arm) - people]
        )
    events, people, in_both = map(mean_count, np.transpose(counts))
    finding = "The {subjects} had {events:,} event{events:s}, which were those of {people:,} {who}"
    finding += ": {in_both:,} counted in both arms." if records[0].sample.n_arms == 2 else "."
    who = "person" if people == 1 else "people"
    yield Note("shared_events", finding, events=events, people=people, who=who, in_both=in_both)


def _rows(
    records: Sequence[OutcomeFit], arm: int, weighted: bool, alpha: float
) -> list[dict[str, float]]:
    """Return an arm's row, or with competing risks one for each cause."""
    samples, rows = [record.sample for record in records], []
    totals = [_totals(record, arm, weighted=weighted) for record in records]
    count = np.mean if weighted else mean_count
    median = np.mean([_median_follow_up(own) for own in totals])
    for cause in [None] if samples[0].cause is None else range(1, len(samples[0].causes) + 1):
        events, rates, people = [], [], []
        for sample, own in zip(samples, totals, strict=True):
            had = own.event if cause is None else own.event * sample.had(cause)[own.rows]
            equal_to_one = not weighted or bool((own.weight == 1).all() and not sample.follow_up)
            events.append(had.sum())
            if sample.copies is not None and not weighted:
                people.append([sample.copies.people(x) for x in (own.rows, own.rows[had > 0])])
            rates.append(_rate(sample, own, had, poisson=equal_to_one and sample.cluster is None))
        lower, upper = _limits(np.array(rates), alpha)
        sizes = {"subjects": count([own.weight.sum() for own in totals]), "events": count(events)}
        if samples[0].copies is not None:
            sizes = {"copies": sizes["subjects"], "events": sizes["events"]}
        if people:
            everyone, with_event = map(mean_count, zip(*people, strict=True))
            sizes = {"people": everyone, **sizes, "people_with_event": with_event}
        row = {
            **sizes,
            "censored": count([own.weight[own.censored].sum() for own in totals]),
            "person_time": np.mean([own.person_time.sum() for own in totals]),
            "median_follow_up": median,
            "rate": np.mean([rate for rate, *_ in rates]),
        }
        rows.append(row | {"rate_lower": lower, "rate_upper": upper})
    return rows
