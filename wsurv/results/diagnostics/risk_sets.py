"""Cautions on the risk sets of delayed entry, with the ``start=`` or ``horizon=`` that ends them.

Everything here rests on head counts. Time is cut at every entry and exit, and stretch k runs from
``times[k]`` (open) to ``times[k + 1]`` (closed), so that its risk set is constant.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.notes import Note, joined
from wsurv.core.sample import Sample

# A risk set is thin if it has fewer subjects than this, and a later one is so many times larger.
FEW_AT_RISK, _GROWTH = 10, 4
# An arm's head start is material from this cumulative hazard, or from this share of its total.
_HEAD_START, _HEAD_SHARE = 0.02, 0.05


class _Counts(NamedTuple):
    """One arm's numbers at risk and of events in each stretch."""

    code: int
    at_risk: Ints
    events: Ints

    @property
    def first(self) -> int:
        return int(np.argmax(self.at_risk > 0))


def entry_cautions(sample: Sample) -> list[Note]:
    """Return a warning if thin, empty or unaligned risk sets distort the curves."""
    if sample.entry is None:
        return []
    rows = np.flatnonzero(sample.entry < sample.time)
    entry, exit = sample.entry[rows], sample.time[rows]
    if not len(rows) or entry.min() == entry.max():
        return []
    times, places = np.unique(np.append(entry, exit), return_inverse=True)

    def arms() -> Iterator[_Counts]:
        for arm in range(sample.n_arms):
            own = sample.arm[rows] == arm
            enters, exits = places[: len(rows)][own], places[len(rows) :][own]
            change = np.bincount(enters, None, len(times)) - np.bincount(exits, None, len(times))
            events = np.bincount(exits[sample.event[rows][own]] - 1, None, len(times) - 1)
            yield _Counts(arm, np.cumsum(change[:-1]), events)

    begin, last_to_begin = max((arm.first, arm.code) for arm in arms())
    findings: list[Note] = []
    # The size of the smallest arm in each stretch; 0 where any arm has trouble.
    sound = np.full(len(times) - 1, sample.nobs)
    for arm in arms():
        thin = _thin_events(arm)
        findings += _on_thin_events(arm, thin, times) + _on_gaps(arm, times)
        findings += _on_head_start(arm, begin, last_to_begin, times)
        sound = np.minimum(sound, arm.at_risk * ~thin)
    return [joined("distorting risk sets", findings, _remedy(sound, times))] if findings else []


def _thin_events(arm: _Counts) -> Bools:
    largest_later = np.maximum.accumulate(arm.at_risk[::-1])[::-1]
    thin = (arm.at_risk < FEW_AT_RISK) & (largest_later >= _GROWTH * arm.at_risk)
    # If everyone at risk has the event, the curve ends before those who enter later can count.
    last = len(arm.at_risk) - 1 - np.argmax(arm.at_risk[::-1] > 0)
    thin[:last] |= (arm.events == arm.at_risk)[:last]
    return np.asarray(thin & (arm.events > 0))


def _on_thin_events(arm: _Counts, thin: Bools, times: Floats) -> list[Note]:
    if not thin.any():
        return []
    at = np.flatnonzero(thin)
    hazard = arm.events[at] / arm.at_risk[at]
    worst, left = at[np.argmax(hazard)], float(np.prod(1 - hazard))
    finding = "In the arm {arm:arm}, an event at time {time:g} occurs with only {at_risk:,} at risk"
    if len(at) > 1:
        finding += " ({more:,} more such time{more:s})"
    effect = "lowers all later survival by {lost:.0%}" if left else "sends survival to 0"
    finding += f". That {effect}, however many enter later."
    values = {"time": times[worst + 1], "at_risk": arm.at_risk[worst], "more": len(at) - 1}
    return [Note("thin risk set", finding, arm=arm.code, lost=1 - left, **values)]


def _on_gaps(arm: _Counts, times: Floats) -> list[Note]:
    occupied = np.flatnonzero(arm.at_risk)
    before = np.flatnonzero(np.diff(occupied) > 1)
    if not len(before):
        return []
    starts, ends = times[occupied[before] + 1], times[occupied[before + 1]]
    longest = np.argmax(ends - starts)
    finding = "Nobody in the arm {arm:arm} is at risk from {start:g} to {end:g}"
    if len(before) > 1:
        finding += " (the longest of {gaps:,} gaps)"
    finding += ", and its curve assumes that no event happens then."
    values = {"start": starts[longest], "end": ends[longest], "gaps": len(before)}
    return [Note("empty risk set", finding, arm=arm.code, **values)]


def _on_head_start(arm: _Counts, begin: int, other: int, times: Floats) -> list[Note]:
    hazard = arm.events / np.maximum(arm.at_risk, 1)
    early = hazard[:begin].sum()
    if not early or early < min(_HEAD_START, _HEAD_SHARE * hazard.sum()):
        return []
    finding = (
        "The arm {arm:arm} begins at {start:g}, and has {events:,} of its events before "
        "{other:arm} begins at {later:g}, so their curves are not comparable."
    )
    values = {"start": times[arm.first], "events": arm.events[:begin].sum(), "later": times[begin]}
    return [Note("head start", finding, arm=arm.code, other=other, **values)]


def _remedy(sound: Ints, times: Floats) -> str:
    """Name the run of sound stretches that has the most follow-up, from where it is well filled."""
    edges = np.flatnonzero(np.diff(sound > 0, prepend=False, append=False))
    if not len(edges):
        return "The arms are never followed at the same time, so they cannot be compared."
    follow_up = np.append(0, np.cumsum(sound * np.diff(times)))[edges]
    best = 2 * np.argmax(follow_up[1::2] - follow_up[::2])
    first, stop = edges[best : best + 2]
    options, slack = [], 0.02 * (times[stop] - times[first])
    if first > 0:
        filled = sound[first:stop] >= min(FEW_AT_RISK, sound[first:stop].max() / 2)
        first += np.argmax(filled)
        run = np.argmin(np.append(filled[np.argmax(filled) :], False))
        options.append(f"start={_roundest(times[first], times[first + run], slack)}")
    if best + 2 < len(edges) or not options:
        options.append(f"horizon={_roundest(times[stop], times[stop - 1], slack)}")
    meaning = ", for results among those who are still free of the event at that start"
    return f"Build the model with {' and '.join(options)}{meaning if first else ''}."


def _roundest(time: float, towards: float, slack: float) -> str:
    """Write a short number from `time` on, short of `towards` and no further away than `slack`."""
    move = math.ceil if towards > time else math.floor
    for digits in range(12):
        short = move(time * 10**digits) / 10**digits
        if abs(short - time) < min(slack, abs(towards - time)):
            return f"{short:.15g}"
    return repr(float(time))
