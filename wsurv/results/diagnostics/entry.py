"""The test of whether delayed entry is related to prognosis, and what follows from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wsurv.core.design import Design
from wsurv.core.notes import Note
from wsurv.core.options import fraction
from wsurv.core.sample import Sample
from wsurv.estimators.censoring.score_test import ArmTest, Verdict
from wsurv.estimators.diagnostics.entry import entry_on_terms, hazard_on_entry, restates_entry
from wsurv.exceptions import DataError, listing
from wsurv.reporting.summary import Summary
from wsurv.results.diagnostics.checks import LEVEL, Check, in_arm, named
from wsurv.results.diagnostics.score_tests import ScoreTests, shortage, terms_to_test
from wsurv.results.regularization import LassoRecord

_REMEDY = (
    "Weights do not repair that. Fit groups that entered at similar times with subset=, or "
    "count time from entry and make the entry time a confounder, and compare."
)


class _Question(NamedTuple):
    """One test in one arm: of entry on the terms, or else of the hazard of `cause` on entry."""

    arm: int
    on_terms: bool
    cause: int | None
    test: ArmTest

    @property
    def _hazard(self) -> str:
        return "hazard" if self.cause is None else "hazard of cause {cause:cause}"

    @property
    def name(self) -> Note:
        name = "entry on terms" if self.on_terms else f"{self._hazard} on entry"
        return Note("test of entry", name, cause=self.cause)

    @property
    def claim(self) -> Note:
        """What a small p-value shows."""
        if self.on_terms:
            return Note("entry depends on terms", "entry depends on the terms")
        claim = f"the entry time predicts the {self._hazard}"
        return Note("entry predicts hazard", claim, cause=self.cause)

    @property
    def counted(self) -> str:
        return "late entries" if self.on_terms else "events"


class EntryTest(ScoreTests):
    """Each arm's score tests of the hypothesis that entry is unrelated to prognosis.

    ``entry on terms`` asks whether the terms predict the time of entry. ``hazard on entry`` asks
    whether, among those at risk at one time, the time of entry predicts the event; with competing
    risks it is made for each cause. It prints as its `summary`. Where there is nothing to test,
    or too little, the statistic and p-value are NaN.
    """

    def __init__(
        self, sample: Sample, questions: list[_Question], source: str, left_out: tuple[str, ...]
    ) -> None:
        self._questions, self._source, self._term = questions, source, sample.labels.term
        self._left_out = tuple(map(self._term, left_out))
        self._sample, self._levels = sample, sample.levels
        self._labels = [sample.label(arm) for arm in range(sample.n_arms)]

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
            for x in self._questions
            for t in [x.test]
        ]
        columns = ["arm", "test", "count", "statistic", "df", "pvalue"]
        return pd.DataFrame(rows, columns=columns).set_index(["arm", "test"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, and what follows if the tests share the level `alpha`."""
        facts = [("Test", "score, within risk sets"), ("Terms", self._source)]
        table = self.table
        names = [f"{self._labels[x.arm]}, {x.name.text(self._sample)}" for x in self._questions]
        notes = list(self._conclusions(fraction("alpha", alpha)))
        caption = "Late entries or events, and their tests"
        tables = [table.set_axis(pd.Index(names, name="test"))]
        return Summary("Is entry related to prognosis?", facts, tables, [caption], notes)

    def _conclusions(self, alpha: float) -> Iterator[str]:
        if not self._questions:
            yield "There is nothing to test: within each arm, everyone enters at the same time."
            return
        for question in self._questions:
            if finding := _finding(question, _shared(alpha, self._questions), self._sample):
                yield f"In the arm {self._labels[question.arm]}, {finding}"
        if self._left_out:
            yield f"Left out, as they restate the time of entry: {listing(self._left_out)}."
        tested = [x for x in self._questions if x.test.verdict is Verdict.TESTED]
        level = _shared(alpha, self._questions)
        rejected = [x for x in tested if x.test.pvalue < level]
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


def _shared(alpha: float, questions: Sequence[_Question]) -> float:
    """Divide the level among the tests that could be made."""
    return alpha / max(sum(x.test.verdict is Verdict.TESTED for x in questions), 1)


def _finding(question: _Question, level: float, sample: Sample) -> str:
    """Say what a test shows, or why it was not made; nothing if it finds nothing."""
    test, claim = question.test, question.claim.text(sample)
    if test.verdict is Verdict.TOO_FEW:
        return f"{shortage(test, question.counted)} Whether {claim} stays open."
    if test.verdict is Verdict.NO_TERMS and question.on_terms:
        return "there is no term to test entry on. Name some with terms=."
    findings = [f"{claim} (p = {test.pvalue:.2g})."] if test.pvalue < level else []
    if test.rare:
        rare = listing(tuple(map(sample.term_label, test.rare)))
        findings.append(f"{rare} had to be left out, as too rare or skewed.")
    return " Also, ".join(findings)


def _ask(sample: Sample, design: Design) -> list[_Question]:
    """Make the tests in each arm whose subjects enter at different times."""
    assert sample.entry is not None
    causes = range(1, len(sample.causes) + 1) if len(sample.causes) > 1 else [None]
    questions = []
    for arm in range(sample.n_arms):
        on_terms = entry_on_terms(sample, arm, design)
        if on_terms.verdict is Verdict.NO_FAILURES:
            continue
        questions.append(_Question(arm, True, None, on_terms))
        for cause in causes:
            event = sample.event if cause is None else sample.had(cause)
            questions.append(_Question(arm, False, cause, hazard_on_entry(sample, arm, event)))
    return questions


def _other_terms(sample: Sample, design: Design) -> tuple[Design, tuple[str, ...]]:
    """Split off the terms on which entry depends by definition, and return their names."""
    if not design.names or not (restates := restates_entry(sample, design)).any():
        return design, ()
    return design.select(np.flatnonzero(~restates)), design.select(np.flatnonzero(restates)).names


def entry_test(sample: Sample, method: str, lassos: Sequence[LassoRecord], terms: Any) -> EntryTest:
    """Test the user's `terms`, or else those of the fit. No `method` allows for such entry."""
    if sample.entry is None:
        raise DataError(
            "This fit has no delayed entry, so there is nothing to test. Entry times are given "
            "as Surv(entry, exit, event), or as entry= with arrays."
        )
    design, source = terms_to_test(sample, lassos, terms)
    design, left_out = _other_terms(sample, design)
    return EntryTest(sample, _ask(sample, design), source, left_out)


def entry_checks(sample: Sample, lassos: Sequence[LassoRecord]) -> list[Check]:
    """Make the tests on the terms of the fit, if entry is delayed. They share the level."""
    if sample.entry is None:
        return []
    questions = _ask(sample, _other_terms(sample, terms_to_test(sample, lassos, None)[0])[0])
    limit, checks = _shared(LEVEL, questions), []
    for question in questions:
        arm, on_terms, cause, test = question
        code, finding = (
            question.claim.code,
            "In the arm {arm:arm} {claim}, which biases the estimates",
        )
        finding += " if they also predict the event." if on_terms else "."
        if test.verdict is Verdict.TOO_FEW:
            code = "entry not tested"
            finding = "The arm {arm:arm} has too few {counted} to tell whether {claim}."
        elif test.verdict is not Verdict.TESTED:
            continue
        values = {"arm": arm, "cause": cause, "claim": question.claim, "counted": question.counted}
        advice = Note(code, finding, "See entry_test().", **values)
        checks.append(Check("entry", test.pvalue, limit, in_arm(arm), advice, least=True))
    return named(checks, sample)
