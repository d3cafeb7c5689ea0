"""The test of whether censoring depends on covariates, and what follows from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from wsurv.core.design import Design
from wsurv.core.options import fraction
from wsurv.core.sample import Sample
from wsurv.estimators.censoring.score_test import ArmTest, Verdict, censorings_needed, score_test
from wsurv.exceptions import DataError, listing
from wsurv.inputs.readers import capture_environment, further_terms
from wsurv.reporting.summary import Summary
from wsurv.results.diagnostics.checks import LEVEL, Check
from wsurv.results.regularization import LassoRecord
from wsurv.results.wording import VALID_WHEN


class CensoringTest:
    """Each arm's score test of the hypothesis that censoring does not depend on the terms.

    It prints as its `summary`, which says what follows for the curves. Where an arm has nothing
    to test, or too few censorings, its statistic and p-value are NaN.
    """

    def __init__(self, sample: Sample, method: str, tests: list[ArmTest], source: str) -> None:
        self._tests, self._source, self._method = tests, source, method
        self._levels, self._labels = sample.levels, [sample.label(arm) for arm in range(len(tests))]
        self._treatment_name = sample.treatment_name
        self._sandwich = "sandwich" if sample.cluster is None else "sandwich by cluster"

    @property
    def table(self) -> pd.DataFrame:
        """By arm: the number ``censored`` before the end, ``statistic``, ``df`` and ``pvalue``."""
        rows = [(test.censored, test.statistic, test.df, _pvalue(test)) for test in self._tests]
        arms = pd.Index(self._levels, name="arm", tupleize_cols=False)
        return pd.DataFrame(rows, arms, ["censored", "statistic", "df", "pvalue"])

    @property
    def statistic(self) -> pd.Series:
        """The chi-squared statistic of each arm."""
        return self.table["statistic"]

    @property
    def df(self) -> pd.Series:
        """The number of independent terms in each arm."""
        return self.table["df"]

    @property
    def pvalue(self) -> pd.Series:
        """The p-value of each arm."""
        return self.table["pvalue"]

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
        if all(test.verdict is Verdict.NO_CENSORING for test in self._tests):
            yield (
                "There is nothing to test: nobody is censored before the end of their arm's "
                "follow-up. Such administrative censoring cannot bias the curves."
            )
            return
        for label, test in zip(self._labels, self._tests, strict=True):
            yield f"In the arm {label}, {_finding(test, alpha)}"
        rejected = any(_pvalue(test) < alpha for test in self._tests)
        if rejected and self._method in VALID_WHEN:
            yield (
                "Weighted Kaplan-Meier curves are then biased if those terms also predict "
                f"survival. This fit, by method={self._method!r}, allows for that as far as its "
                "hazard models hold those terms and are right."
            )
        elif rejected:
            yield (
                "If those terms also predict survival, these curves are biased, even with a "
                "correct propensity model. Use AIPWSurvivalCurves, which allows for such "
                "censoring, and compare."
            )
        elif any(test.verdict is Verdict.TESTED for test in self._tests):
            yield (
                "Where it ran, the test gives no reason to prefer AIPWSurvivalCurves to "
                "SurvivalCurves. That is no proof: it can miss a dependence that is weak, changes "
                "over time, or runs through other variables."
            )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _pvalue(test: ArmTest) -> float:
    return float(chdtrc(test.df, test.statistic)) if test.verdict is Verdict.TESTED else np.nan


def _finding(test: ArmTest, alpha: float) -> str:
    if test.verdict is Verdict.NO_CENSORING:
        return "nobody is censored before the end of follow-up, so there is nothing to test."
    if test.verdict is Verdict.NO_TERMS:
        return "no term varies among those at risk, so no test was made. Name some with terms=."
    if test.verdict is Verdict.TOO_FEW:
        worth = f", worth {test.effective:,.1f} independent ones"
        needed = censorings_needed(test.df)
        lack = f"it takes {needed:,}" if test.effective < needed else "each is too rare"
        return (
            f"there are too few censorings ({test.censored:,}"
            f"{worth * (test.effective < test.censored - 0.05)}) to test {test.df:,} "
            f"term{'s' * (test.df > 1)}: {lack}. The question stays open. Try fewer or other "
            "terms=, or compare the curves of SurvivalCurves and AIPWSurvivalCurves."
        )
    finding = f"there is no evidence that censoring depends on the terms (p >= {alpha:g})."
    if _pvalue(test) < alpha:
        finding = f"censoring depends on the terms (p < {alpha:g})."
    if test.rare:
        finding += f" Left out as too rare or skewed for so few censorings: {listing(test.rare)}."
    return finding


def censoring_test(
    sample: Sample, method: str, lassos: Sequence[LassoRecord], terms: Any
) -> CensoringTest:
    """Test the user's `terms`, or else those of the fit."""
    design, source = _terms(sample, lassos, terms)
    tests = [score_test(sample, arm, design) for arm in range(sample.n_arms)]
    if terms is None and sample.confounders is None and any(test.censored for test in tests):
        raise DataError("This fit has no confounders. Name the terms: censoring_test(terms=...).")
    return CensoringTest(sample, method, tests, source)


def censoring_checks(sample: Sample, method: str, lassos: Sequence[LassoRecord]) -> Iterator[Check]:
    """Test each arm on the terms of the fit. The arms share the level."""
    design = _terms(sample, lassos, None)[0]
    # No p-value counts against an estimator that models the censoring.
    limit = 0.0 if method in VALID_WHEN else LEVEL / sample.n_arms
    for arm in range(sample.n_arms):
        test, label = score_test(sample, arm, design), sample.label(arm)
        pvalue = 1.0 if test.verdict is Verdict.NO_CENSORING else _pvalue(test)
        advice = (
            f"In the arm {label} censoring depends on the terms, which biases the estimates if "
            "they also predict survival. Compare SurvivalCurves with AIPWSurvivalCurves."
        )
        if np.isnan(pvalue):
            lacking = "no terms" if test.verdict is Verdict.NO_TERMS else "too few censorings"
            advice = (
                f"The arm {label} has {lacking} for this test. Name a few terms in "
                "censoring_test(terms=...), on the results of SurvivalCurves."
            )
        yield Check("censoring", pvalue, limit, label, advice, least=True)


def _terms(sample: Sample, lassos: Sequence[LassoRecord], terms: Any) -> tuple[Design, str]:
    """Return the terms to test, and where they come from."""
    if terms is not None:
        return further_terms(sample, terms, capture_environment(0)), "as given"
    design, extra = sample.confounders, sample.censoring_terms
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
