"""Checks of delayed entry: whether it is related to prognosis, and whether risk sets are thin."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.notes import Note, joined
from wsurv.core.options import read_alpha
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.score_tests import (
    ArmTest,
    Verdict,
    entry_on_terms,
    hazard_on_entry,
    restates_entry,
)
from wsurv.exceptions import DataError, listing
from wsurv.inference.checks import LEVEL, Assumption, Check, in_arm
from wsurv.inference.lassos import LassoRecord
from wsurv.rendering.summary import Summary
from wsurv.results.diagnostics.censoring import ScoreTests, shortage, terms_to_test

_TOO_LITTLE = (Verdict.TOO_FEW, Verdict.TOO_FEW_CLUSTERS)
# A risk set is thin if it has fewer subjects than this, and a later one is this many times larger.
FEW_AT_RISK, _GROWTH = 10, 4
# An arm has a head start if it has events before the last arm's follow-up begins. Warn if their
# cumulative hazard reaches _HEAD_START, or the share _HEAD_SHARE of the arm's total.
_HEAD_START, _HEAD_SHARE = 0.02, 0.05
_REMEDY = (
    "Weights do not repair that. Fit groups that entered at similar times with subset=, or "
    "count time from entry and make the entry time a confounder, and compare."
)


class _Question(NamedTuple):
    """One test in one arm: of entry on the terms, or else of the hazard of `cause` on entry."""

    arm: int
    on_terms: bool
    cause: int | None

    @property
    def _hazard(self) -> str:
        return "hazard" if self.cause is None else "hazard of cause {cause:cause}"

    @property
    def name(self) -> Note:
        name = "entry on terms" if self.on_terms else f"{self._hazard} on entry"
        return Note("test_of_entry", name, cause=self.cause)

    @property
    def claim(self) -> Note:
        """What a small p-value shows."""
        if self.on_terms:
            return Note("entry_depends_on_terms", "entry depends on the terms")
        claim = f"the entry time predicts the {self._hazard}"
        return Note("entry_predicts_hazard", claim, cause=self.cause)

    @property
    def counted(self) -> str:
        return "late entries" if self.on_terms else "events"


_Tests = dict[_Question, ArmTest]


class EntryTest(ScoreTests):
    """Each arm's score tests of the hypothesis that entry is unrelated to prognosis.

    ``entry on terms`` asks whether the terms predict the time of entry. ``hazard on entry`` asks
    whether, among those at risk at one time, the time of entry predicts the event; with competing
    risks it is made for each cause. It prints as its `summary`. Where there is nothing to test,
    or too little, the statistic and p-value are NaN.
    """

    def __init__(
        self, sample: Sample, tests: _Tests, source: str, left_out: tuple[str, ...]
    ) -> None:
        super().__init__(sample, tests, source)
        self._left_out = tuple(map(sample.term_label, left_out))

    @property
    def table(self) -> pd.DataFrame:
        """By arm and test: ``count`` of entries or events, ``statistic``, ``df``, ``pvalue``."""
        rows = [
            (
                self._levels[x.arm],
                x.name.text(self._sample),
                t.failures,
                t.statistic,
                t.df,
                t.pvalue,
            )
            for x, t in self._tests.items()
        ]
        columns = ["arm", "test", "count", "statistic", "df", "pvalue"]
        return pd.DataFrame(rows, columns=columns).set_index(["arm", "test"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, and what follows from it.

        Parameters
        ----------
        alpha : float
            The level that the tests share.

        Returns
        -------
        Summary
        """
        sample, facts = self._sample, self._facts("score, within risk sets")
        names = [f"{sample.label(x.arm)}, {x.name.text(sample)}" for x in self._tests]
        notes = list(self._conclusions(read_alpha(alpha)))
        caption = "Late entries or events, and their tests"
        tables = [self.table.set_axis(pd.Index(names, name="test"))]
        return Summary("Is entry related to prognosis?", facts, tables, [caption], notes)

    def _conclusions(self, alpha: float) -> Iterator[str]:
        if not self._tests:
            yield "There is nothing to test: within each arm, everyone enters at the same time."
            return
        level = _shared(alpha, self._tests)
        for question, test in self._tests.items():
            if finding := _finding(question, test, level, self._sample):
                yield f"In the arm {self._sample.label(question.arm)}, {finding}"
        if self._left_out:
            yield f"Left out, as they restate the time of entry: {listing(self._left_out)}."
        tested = any(test.verdict is Verdict.TESTED for test in self._tests.values())
        rejected = [question for question, test in self._tests.items() if test.pvalue < level]
        if not all(x.on_terms for x in rejected):
            yield (
                "Those at risk at a given time then do not stand for all who reach it, and the "
                f"curves are biased. {_REMEDY}"
            )
        elif rejected:
            yield (
                f"If those terms also predict the event, the curves are biased. {_REMEDY} "
                "Censoring that depends on the terms can give this finding too: see "
                "censoring_test()."
            )
        elif tested:
            yield (
                "Where they ran, the tests give no evidence that entry is related to prognosis. "
                "That is no proof: they can miss a weak dependence, and they see nothing of "
                "those who never entered."
            )
        if tested:
            yield f"Each test is judged at {level:.2g}, so that together they keep to {alpha:g}."


def _shared(alpha: float, tests: _Tests) -> float:
    """Divide the level among the tests that could be made."""
    return alpha / max(sum(x.verdict is Verdict.TESTED for x in tests.values()), 1)


def _finding(question: _Question, test: ArmTest, level: float, sample: Sample) -> str:
    """Say what a test shows, or why it was not made; nothing if it finds nothing."""
    claim = question.claim.text(sample)
    if test.verdict in _TOO_LITTLE:
        return f"{shortage(test, question.counted).text()} Whether {claim} stays open."
    if test.verdict is Verdict.NO_TERMS and question.on_terms:
        return "there is no term to test entry on. Name some with terms=."
    findings = [f"{claim} (p = {test.pvalue:.2g})."] if test.pvalue < level else []
    if test.rare:
        rare = listing(tuple(map(sample.term_label, test.rare)))
        findings.append(f"{rare} had to be left out, as too rare or skewed.")
    return " Also, ".join(findings)


def _ask(sample: Sample, design: Design) -> _Tests:
    """Make the tests in each arm whose subjects enter at different times."""
    assert sample.entry is not None
    causes = range(1, len(sample.causes) + 1) if len(sample.causes) > 1 else [None]
    tests = {}
    for arm in range(sample.n_arms):
        on_terms = entry_on_terms(sample, arm, design)
        if on_terms.verdict is Verdict.NO_FAILURES:
            continue
        tests[_Question(arm, True, None)] = on_terms
        for cause in causes:
            event = sample.event if cause is None else sample.had(cause)
            tests[_Question(arm, False, cause)] = hazard_on_entry(sample, arm, event)
    return tests


def _other_terms(sample: Sample, design: Design) -> tuple[Design, tuple[str, ...]]:
    """Split off the terms on which entry depends by definition, and return their names."""
    if not design.names or not (restates := restates_entry(sample, design)).any():
        return design, ()
    return design.select(np.flatnonzero(~restates)), design.select(np.flatnonzero(restates)).names


def entry_test(sample: Sample, lassos: Sequence[LassoRecord], terms: Any) -> EntryTest:
    """Test the user's `terms`, or else those of the fit."""
    if sample.entry is None:
        raise DataError(
            "This fit has no delayed entry, so there is nothing to test. Entry times are given "
            "as Surv(entry, exit, event), or as entry= with arrays."
        ).coded("not_available")
    design, source = terms_to_test(sample, lassos, terms)
    design, left_out = _other_terms(sample, design)
    return EntryTest(sample, _ask(sample, design), source, left_out)


def entry_checks(sample: Sample, lassos: Sequence[LassoRecord], terms: Any = None) -> list[Check]:
    """If entry is delayed, test `terms` or the fit's. The level is divided among the tests."""
    if sample.entry is None:
        return []
    tests = _ask(sample, _other_terms(sample, terms_to_test(sample, lassos, terms)[0])[0])
    level, checks = _shared(LEVEL, tests), []
    for question, test in tests.items():
        arm, on_terms, cause = question
        code = question.claim.code
        finding = "In the arm {arm:arm} {claim}, which biases the estimates"
        finding += " if they also predict the event." if on_terms else "."
        if test.verdict in _TOO_LITTLE:
            code = "entry_not_tested"
            finding = "In the arm {arm:arm} {shortage} Whether {claim} stays open."
        elif test.verdict is not Verdict.TESTED:
            continue
        values = {
            "arm": arm,
            "cause": cause,
            "claim": question.claim,
            "shortage": shortage(test, question.counted),
        }
        advice = Note(code, finding, "See entry_test().", **values)
        check = Check("entry", test.pvalue, level, in_arm(arm), advice, least=True, is_pvalue=True)
        checks.append(replace(check, assumption=Assumption.ENTRY))
    return checks


class _Counts(NamedTuple):
    """One arm's numbers at risk and of events in each stretch between entries and exits."""

    code: int
    at_risk: Ints
    events: Ints

    @property
    def first(self) -> int:
        return int(np.argmax(self.at_risk > 0))


def entry_cautions(sample: Sample) -> list[Note]:
    """Return a warning if thin, empty or unaligned risk sets distort the curves.

    It counts subjects without weights. Time is cut at every entry and exit, and stretch k runs from
    ``times[k]`` (open) to ``times[k + 1]`` (closed), so that its risk set is constant.
    """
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
    return [joined("distorting_risk_sets", findings, _remedy(sound, times))] if findings else []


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
    return [Note("thin_risk_set", finding, arm=arm.code, lost=1 - left, **values)]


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
    return [Note("empty_risk_set", finding, arm=arm.code, **values)]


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
    return [Note("head_start", finding, arm=arm.code, other=other, **values)]


def _remedy(sound: Ints, times: Floats) -> str:
    """Advise a ``start=`` or ``horizon=`` that avoids the trouble.

    `sound` is the smallest arm's number at risk in each stretch, and 0 where there is trouble. Take
    the run of sound stretches with the most person-time, and start it once enough are at risk.
    """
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
    """Write a round number near `time`: at most `slack` away, and between it and `towards`."""
    move = math.ceil if towards > time else math.floor
    for digits in range(12):
        short = move(time * 10**digits) / 10**digits
        if abs(short - time) < min(slack, abs(towards - time)):
            return f"{short:.15g}"
    return repr(float(time))
