"""The test of whether censoring depends on covariates, and what follows from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.notes import Note
from wsurv.core.options import fraction
from wsurv.core.sample import Sample
from wsurv.estimators.censoring.score_test import ArmTest, Verdict, score_test
from wsurv.exceptions import DataError, listing
from wsurv.reporting.summary import Summary
from wsurv.results.diagnostics.checks import LEVEL, Check, in_arm, named
from wsurv.results.diagnostics.score_tests import ScoreTests, shortage, terms_to_test
from wsurv.results.regularization import LassoRecord
from wsurv.results.wording import VALID_WHEN

# What is left to do where no estimator models the censoring.
_WITHOUT_AIPW = (
    "Fit groups that are alike in those terms with subset=, or end follow-up before most of the "
    "censoring with horizon=, and compare."
)


class CensoringTest(ScoreTests):
    """Each arm's score test of the hypothesis that censoring does not depend on the terms.

    It prints as its `summary`, which says what follows for the curves. Where an arm has nothing
    to test, or too few censorings, its statistic and p-value are NaN.
    """

    def __init__(
        self, sample: Sample, method: str, tests: list[ArmTest], source: str, estimand: str
    ) -> None:
        self._tests, self._source, self._method = tests, source, method
        self._levels, self._labels = sample.levels, [sample.label(arm) for arm in range(len(tests))]
        self._treatment_name = sample.arms_heading
        self._sandwich = "sandwich" if sample.cluster is None else "sandwich by cluster"
        self._augmented, self._delayed = _augmented(sample, estimand), sample.entry is not None
        self._term = sample.labels.term

    @property
    def table(self) -> pd.DataFrame:
        """By arm: the number ``censored`` before the end, ``statistic``, ``df`` and ``pvalue``."""
        rows = [(test.failures, test.statistic, test.df, test.pvalue) for test in self._tests]
        arms = pd.Index(self._levels, name="arm", tupleize_cols=False)
        return pd.DataFrame(rows, arms, ["censored", "statistic", "df", "pvalue"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, and what follows if each arm is tested at the level `alpha`."""
        facts = [("Test", "score, pooled logistic"), ("Terms", self._source)]
        facts += [
            (f"Variance, {label}", self._sandwich if test.sandwich else "model-based")
            for label, test in zip(self._labels, self._tests, strict=True)
            if test.verdict is Verdict.TESTED
        ]
        table = self.table.rename_axis(self._treatment_name)
        notes = list(self._conclusions(fraction("alpha", alpha)))
        caption = "Censoring before the end of follow-up"
        return Summary("Does censoring depend on covariates?", facts, [table], [caption], notes)

    def _conclusions(self, alpha: float) -> Iterator[str]:
        if all(test.verdict is Verdict.NO_FAILURES for test in self._tests):
            yield (
                "There is nothing to test: nobody is censored before the end of their arm's "
                "follow-up. Such administrative censoring cannot bias the curves."
            )
            return
        for label, test in zip(self._labels, self._tests, strict=True):
            yield f"In the arm {label}, {_finding(test, alpha, self._augmented, self._term)}"
        rejected = any(test.pvalue < alpha for test in self._tests)
        if rejected and self._method in VALID_WHEN:
            yield (
                "Weighted Kaplan-Meier curves are then biased if those terms also predict "
                f"survival. This fit, by method={self._method!r}, allows for that as far as its "
                "hazard models hold those terms and are right."
            )
        elif rejected and not self._augmented:
            yield (
                "If those terms also predict an event, these curves are biased, even with a "
                f"correct propensity model. {_WITHOUT_AIPW}"
            )
            if self._delayed:
                yield (
                    "Where follow-up has a fixed length, censoring depends on the time of entry, "
                    "and so on terms such as age at entry. That alone does no harm unless entry "
                    "predicts the hazard: see entry_test()."
                )
        elif rejected:
            yield (
                "If those terms also predict survival, these curves are biased, even with a "
                f"correct propensity model. Use {self._augmented}, which allows for such "
                "censoring, and compare."
            )
        elif any(test.verdict is Verdict.TESTED for test in self._tests):
            reason = "prefer AIPWSurvivalCurves to SurvivalCurves"
            yield (
                "Where it ran, the test gives no reason to "
                f"{reason if self._augmented else 'doubt the curves'}. That is no proof: it can "
                "miss a dependence that is weak, changes over time, or runs through other "
                "variables."
            )


def _augmented(sample: Sample, estimand: str) -> str:
    """Name AIPWSurvivalCurves with what it needs here; nothing if it refuses such follow-up."""
    if sample.entry is not None or sample.cause is not None:
        return ""
    needs = {
        "on two arms at a time, chosen with subset=": sample.n_arms > 2,
        'with estimand="ate", its only one': estimand != "ate",
        "with confounders= in place of weights=": sample.weights is not None,
        'with confounders="1" and the terms in censoring= and outcome=': sample.weights is None
        and sample.confounders is None,
    }
    needed = "; ".join(need for need, holds in needs.items() if holds)
    return f"AIPWSurvivalCurves ({needed})" if needed else "AIPWSurvivalCurves"


def _finding(test: ArmTest, alpha: float, augmented: str, term: Callable[[str], str]) -> str:
    if test.verdict is Verdict.NO_FAILURES:
        return "nobody is censored before the end of follow-up, so there is nothing to test."
    if test.verdict is Verdict.NO_TERMS:
        return "no term varies among those at risk, so no test was made. Name some with terms=."
    if test.verdict is Verdict.TOO_FEW:
        compare = f", or compare the curves of SurvivalCurves and {augmented}" * bool(augmented)
        return (
            f"{shortage(test, 'censorings')} The question stays open. Try fewer or other "
            f"terms={compare}."
        )
    finding = f"there is no evidence that censoring depends on the terms (p >= {alpha:g})."
    if test.pvalue < alpha:
        finding = f"censoring depends on the terms (p < {alpha:g})."
    if test.rare:
        rare = listing(tuple(map(term, test.rare)))
        finding += f" Left out as too rare or skewed for so few censorings: {rare}."
    return finding


def censoring_test(
    sample: Sample, method: str, lassos: Sequence[LassoRecord], terms: Any, estimand: str = "ate"
) -> CensoringTest:
    """Test the user's `terms`, or else those of the fit."""
    design, source = terms_to_test(sample, lassos, terms)
    tests = [score_test(sample, arm, design) for arm in range(sample.n_arms)]
    if terms is None and sample.confounders is None and any(test.failures for test in tests):
        raise DataError("This fit has no confounders. Name the terms: censoring_test(terms=...).")
    return CensoringTest(sample, method, tests, source, estimand)


def censoring_checks(
    sample: Sample, method: str, lassos: Sequence[LassoRecord], estimand: str = "ate"
) -> list[Check]:
    """Test each arm on the terms of the fit. The arms share the level."""
    design = terms_to_test(sample, lassos, None)[0]
    # No p-value counts against an estimator that models the censoring.
    limit = 0.0 if method in VALID_WHEN else LEVEL / sample.n_arms
    augmented = _augmented(sample, estimand)
    remedy = f"Compare SurvivalCurves with {augmented}." if augmented else _WITHOUT_AIPW
    curves = "SurvivalCurves" if sample.cause is None else "CumulativeIncidence"
    checks = []
    for arm in range(sample.n_arms):
        test = score_test(sample, arm, design)
        pvalue = 1.0 if test.verdict is Verdict.NO_FAILURES else test.pvalue
        advice = Note(
            "selective censoring",
            "In the arm {arm:arm} censoring depends on the terms, which biases the estimates if "
            "they also predict survival.",
            remedy,
            arm=arm,
        )
        if np.isnan(pvalue):
            advice = Note(
                "censoring not tested",
                "The arm {arm:arm} has {lacking} for this test.",
                f"Name a few terms in censoring_test(terms=...), on the results of {curves}.",
                arm=arm,
                lacking="no terms" if test.verdict is Verdict.NO_TERMS else "too few censorings",
            )
        checks.append(Check("censoring", pvalue, limit, in_arm(arm), advice, least=True))
    return named(checks, sample)
