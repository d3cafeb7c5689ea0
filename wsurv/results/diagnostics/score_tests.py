"""What the tests of censoring and of entry share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.sample import Sample
from wsurv.estimators.censoring.score_test import ArmTest, failures_needed
from wsurv.inputs.readers import capture_environment, further_terms
from wsurv.reporting.summary import Summary
from wsurv.results.regularization import LassoRecord


class ScoreTests(ABC):
    """A table of tests that prints as its summary."""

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


def shortage(test: ArmTest, counted: str) -> str:
    """Say why there are too few failures for a test. They are `counted`, such as "events"."""
    worth = f", worth {test.effective:,.1f} independent ones"
    needed = failures_needed(test.df)
    lack = f"it takes {needed:,}" if test.effective < needed else "each is too rare"
    return (
        f"there are too few {counted} ({test.failures:,}"
        f"{worth * (test.effective < test.failures - 0.05)}) to test {test.df:,} "
        f"term{'s' * (test.df > 1)}: {lack}."
    )


def terms_to_test(sample: Sample, lassos: Sequence[LassoRecord], terms: Any) -> tuple[Design, str]:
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
