"""The test of whether censoring depends on covariates. The test of entry builds on it."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtri

from wsurv._typing import Bools
from wsurv.core.design import Design
from wsurv.core.follow_up import ANY_CENSORING
from wsurv.core.notes import Note
from wsurv.core.options import read_alpha
from wsurv.core.public import Public
from wsurv.core.rank import varying_terms
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.score_tests import (
    LEAST_FAILURES,
    ArmTest,
    Verdict,
    clusters_needed,
    failures_needed,
    score_test,
)
from wsurv.estimators.methods import Method
from wsurv.exceptions import DataError, listing
from wsurv.inference.checks import LEVEL, Assumption, Check, in_arm
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.lassos import LassoRecord
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.pooling.joint_tests import of_tests
from wsurv.inputs import capture_environment, further_terms
from wsurv.rendering.summary import Summary

_REMEDY = (
    'Build the model with censoring="terms", naming those terms, to weight for it, and compare.'
)


class ScoreTests(Public):
    """A table of tests that prints as its summary."""

    def __init__(self, sample: Sample, tests: dict[Any, ArmTest], source: str) -> None:
        self._tests, self._source, self._imputations = tests, source, 1
        self._sample, self._levels = sample, sample.levels

    @classmethod
    def pooled(cls, results: Sequence[Self]) -> Self:
        """Combine the tests of several imputations.

        :meta private:
        """
        pooled = copy.copy(results[0])
        pooled._imputations = len(results)
        pooled._tests = {
            key: _pooled([x._tests[key] for x in results if key in x._tests])
            for key in pooled._tests
        }
        return pooled

    def _facts(self, test: str) -> list[tuple[str, str]]:
        facts = [("Test", test), ("Terms", self._source)]
        if self._imputations > 1:
            facts.append(("Imputations", f"{self._imputations}, pooled by D2"))
        return facts

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """A row for each test."""

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, and what follows from it."""

    @property
    def statistic(self) -> pd.Series:
        """The chi-squared statistic of each test."""
        return self.table["statistic"]

    @property
    def df(self) -> pd.Series:
        """The number of independent terms in each test."""
        return self.table["df"]

    @property
    def pvalue(self) -> pd.Series:
        """The p-value of each test."""
        return self.table["pvalue"]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _pooled(tests: Sequence[ArmTest]) -> ArmTest:
    """Combine one test over imputations. It is not made unless it can be made in all."""
    if len(tests) == 1 or any(test.verdict is not Verdict.TESTED for test in tests):
        return min(tests, key=lambda test: test.verdict is Verdict.TESTED)
    df = max(test.df for test in tests)
    joint = of_tests(
        [ChiSquaredTest("", float(chdtri(df, max(x.pvalue, 1e-300))), df) for x in tests]
    )
    failures = mean_count(test.failures for test in tests)
    return replace(
        tests[0], failures=failures, statistic=joint.statistic, df=df, pvalue=joint.pvalue
    )


def shortage(test: ArmTest, counted: str) -> Note:
    """Say why a test could not be made. `counted` names what is too few, such as "events"."""
    lack, needed = "{counted} ({failures:,})", failures_needed(test.df)
    if test.verdict is Verdict.TOO_FEW_CLUSTERS:
        lack = "{clusters} (the {failures:,} {counted} are worth {worth:,.1f} equal {clusters})"
        needed = clusters_needed(test.df)
    elif test.effective < test.failures - 0.05:
        lack = "{counted} ({failures:,}, worth {worth:,.1f} independent ones)"
    reason = "it takes {needed:,}" if test.effective < needed else "each is too rare"
    finding = f"there are too few {lack} to test {{df:,}} term{{df:s}}: {reason}."
    values = {"failures": test.failures, "worth": test.effective, "needed": needed, "df": test.df}
    return Note("too_little_to_test", finding, counted=counted, **values)


def terms_to_test(sample: Sample, lassos: Sequence[LassoRecord], terms: Any) -> tuple[Design, str]:
    """Return the terms to test, and where they come from."""
    if terms is not None:
        return further_terms(sample, terms, capture_environment(0)), "as given"
    design, extra = sample.confounders, sample.censoring_terms
    if sample.follow_up is not None and _weights_all_censoring(sample):
        extra = sample.follow_up.censoring[0].terms.take(sample.follow_up.first)
    if design is None and extra is not None:
        return extra, "the censoring terms"
    if sample.grace and (rows := sample.follow_up) is not None and rows.adherence is not None:
        return varying_terms(rows.adherence.terms.take(rows.first))[0], "those of the grace period"
    if design is None:
        return Design(np.empty((sample.nobs, 0)), ()), "none"
    if lassos:
        selected = {term for lasso in lassos for term in lasso.terms}
        columns = np.flatnonzero([name in selected for name in design.names])
        source = f"the {len(columns):,} of {len(design.names):,} that the lassos selected"
        return design.select(columns), source
    if extra is None or not extra.names:
        return design, "the confounders"
    parts = [d.matrix.toarray() if sparse.issparse(d.matrix) else d.matrix for d in (design, extra)]
    return Design(np.hstack(parts), design.names + extra.names), "confounders and censoring terms"


class CensoringTest(ScoreTests):
    """Each arm's score test of the hypothesis that censoring does not depend on the terms.

    It prints as its `summary`, which says what follows for the curves. Where an arm has nothing
    to test, or too few censorings, its statistic and p-value are NaN.
    """

    def __init__(self, sample: Sample, method: Method, tests: list[ArmTest], source: str) -> None:
        super().__init__(sample, dict(enumerate(tests)), source)
        self._method, self._labels = method, [sample.label(arm) for arm in range(len(tests))]
        self._sandwich = "sandwich" if sample.cluster is None else "sandwich by cluster"
        if sample.copies is not None and not sample.has_clusters:
            self._sandwich = "sandwich by person"
        self._weighted, self._delayed = _weights_all_censoring(sample), sample.entry is not None
        self._exempt = list(_modelled_exits(sample))

    @property
    def table(self) -> pd.DataFrame:
        """By arm: the number ``censored`` before the end, ``statistic``, ``df`` and ``pvalue``."""
        rows = [
            (test.failures, test.statistic, test.df, test.pvalue) for test in self._tests.values()
        ]
        arms = pd.Index(self._levels, name="arm", tupleize_cols=False)
        return pd.DataFrame(rows, arms, ["censored", "statistic", "df", "pvalue"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, and what follows from it.

        Parameters
        ----------
        alpha : float
            The level at which each arm is tested.

        Returns
        -------
        Summary
        """
        facts = self._facts("score, pooled logistic")
        facts += [
            (f"Variance, {label}", self._sandwich if test.sandwich else "model-based")
            for label, test in zip(self._labels, self._tests.values(), strict=True)
            if test.verdict is Verdict.TESTED
        ]
        table = self.table.rename_axis(self._sample.arms_heading)
        notes = list(self._conclusions(read_alpha(alpha)))
        caption = "Censoring before the end of follow-up"
        return Summary("Does censoring depend on covariates?", facts, [table], [caption], notes)

    def _conclusions(self, alpha: float) -> Iterator[str]:
        if self._exempt:
            yield f"Exits with a model of their own are not counted: {', '.join(self._exempt)}."
        if all(test.verdict is Verdict.NO_FAILURES for test in self._tests.values()):
            yield (
                "There is nothing to test: nobody is censored before the end of their arm's "
                "follow-up. Such administrative censoring cannot bias the curves."
            )
            return
        if getattr(self._sample.source, "id_name", None):
            yield (
                f"The terms are read from each {self._sample.words['subject']}'s first row. To "
                "test their later values, name them in censoring= and see follow_up_models."
            )
        for label, test in zip(self._labels, self._tests.values(), strict=True):
            yield f"In the arm {label}, {_finding(test, alpha, self._sample)}"
        rejected = any(test.pvalue < alpha for test in self._tests.values())
        if rejected and self._method.has_hazard_models:
            yield (
                "Weighted Kaplan-Meier curves are then biased if those terms also predict "
                f"survival. This fit, by method={self._method.name!r}, allows for that as far as "
                "its hazard models hold those terms and are right."
            )
        elif rejected and self._weighted:
            yield (
                "This fit weights for censoring, and so allows for that as far as its censoring= "
                "holds those terms and that model is right."
            )
        elif rejected:
            yield (
                "If those terms also predict an event, the estimates are biased, even with a "
                f"correct propensity model. {_REMEDY}"
            )
            if self._delayed:
                yield (
                    "Where follow-up has a fixed length, censoring depends on the time of entry, "
                    "and so on terms such as age at entry. That alone does no harm unless entry "
                    "predicts the hazard: see entry_test()."
                )
        elif any(test.verdict is Verdict.TESTED for test in self._tests.values()):
            yield (
                "Where it ran, the test finds no selective censoring. That is no proof: it can "
                "miss a dependence that is weak, changes over time, or runs through other "
                "variables."
            )


def _weights_all_censoring(sample: Sample) -> bool:
    reasons = sample.follow_up.censoring if sample.follow_up else ()
    return any(reason.why == ANY_CENSORING for reason in reasons)


def _modelled_exits(sample: Sample) -> dict[str, Bools]:
    """Mark who left for each particular reason that has a model, such as a lapse."""
    if (rows := sample.follow_up) is None:
        return {}
    return {x.name: x.stopped[rows.last] for x in rows.modelled if x.why != ANY_CENSORING}


def _arm_tests(sample: Sample, design: Design) -> list[ArmTest]:
    exits = list(_modelled_exits(sample).values())
    exempt = np.any(exits, axis=0) if exits else None
    return [score_test(sample, arm, design, exempt) for arm in range(sample.n_arms)]


def _finding(test: ArmTest, alpha: float, sample: Sample) -> str:
    if test.verdict is Verdict.NO_FAILURES:
        return "nobody is censored before the end of follow-up, so there is nothing to test."
    if test.verdict is Verdict.NO_TERMS:
        return "no term varies among those at risk, so no test was made. Name some with terms=."
    if test.verdict is not Verdict.TESTED:
        reason = shortage(test, "censorings").text(sample)
        return f"{reason} The question stays open. Try fewer terms=."
    finding = f"there is no evidence that censoring depends on the terms (p >= {alpha:g})."
    if test.pvalue < alpha:
        finding = f"censoring depends on the terms (p < {alpha:g})."
    if test.rare:
        rare = listing(tuple(map(sample.term_label, test.rare)))
        finding += f" Left out as too rare or skewed to test: {rare}."
    return finding


def censoring_test(
    sample: Sample,
    method: Method,
    lassos: Sequence[LassoRecord],
    terms: Any,
) -> CensoringTest:
    """Test the user's `terms`, or else those of the fit."""
    design, source = terms_to_test(sample, lassos, terms)
    tests = _arm_tests(sample, design)
    if (
        terms is None
        and sample.confounders is None
        and not design.names
        and any(test.failures for test in tests)
    ):
        message = "This fit has no confounders. Name the terms: censoring_test(terms=...)."
        raise DataError(message).coded("not_available")
    return CensoringTest(sample, method, tests, source)


def _to_be_tested(sample: Sample) -> str:
    """Advise on a check that was not made. Other terms help only if all arms can test any."""
    tests = _arm_tests(sample, Design(np.empty((sample.nobs, 0)), ()))
    if any(test.failures and test.effective < LEAST_FAILURES for test in tests):
        return "No choice of terms gives a test in every arm, so say why {subjects} were censored."
    return "Name one or two common variables as terms=, in censoring_test() or in report()."


def censoring_checks(
    sample: Sample,
    method: Method,
    lassos: Sequence[LassoRecord],
    terms: Any = None,
) -> list[Check]:
    """Test each arm on `terms`, by default the fit's. The level is divided among the arms."""
    design = terms_to_test(sample, lassos, terms)[0]
    # A fit that models the censoring allows for any dependence, so every p-value passes.
    modelled = method.has_hazard_models or _weights_all_censoring(sample)
    level, checks = 0.0 if modelled else LEVEL / sample.n_arms, []
    for arm, test in enumerate(_arm_tests(sample, design)):
        uncensored = test.verdict is Verdict.NO_FAILURES
        pvalue = 1.0 if uncensored else test.pvalue
        advice = Note(
            "selective_censoring",
            "In the arm {arm:arm} censoring depends on the terms, which biases the estimates if "
            "they also predict survival.",
            _REMEDY,
            arm=arm,
        )
        if np.isnan(pvalue):
            no_terms = test.verdict is Verdict.NO_TERMS
            advice = Note(
                "censoring_not_tested",
                "In the arm {arm:arm} {reason}",
                _to_be_tested(sample),
                arm=arm,
                reason="there are no terms to test." if no_terms else shortage(test, "censorings"),
            )
        check = Check("censoring", pvalue, level, in_arm(arm), advice, least=True, is_pvalue=True)
        checks.append(replace(check, assumption=Assumption.CENSORING, nothing_to_test=uncensored))
    return checks
