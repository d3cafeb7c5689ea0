"""The balance of each term between the arms: its table and its summary."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.sample import Cohort
from wsurv.estimators.diagnostics.balance import IMBALANCE, relative_difference
from wsurv.estimators.weights.weighting import Weighting
from wsurv.inputs import capture_environment, study_terms
from wsurv.inputs.study import StudyTerms


def terms_to_balance(cohort: Cohort, weighting: Weighting, terms: Any) -> StudyTerms:
    """Return `terms`, or if that is None any prognostic scores and then the confounders."""
    study = study_terms(cohort, terms, capture_environment(0))
    if terms is not None or weighting.prognosis is None:
        return study
    scores, own = weighting.prognosis.as_terms(cohort), study.design
    stack = (
        functools.partial(sparse.hstack, format="csc") if sparse.issparse(own.matrix) else np.hstack
    )
    return replace(
        study, design=Design(stack([scores.matrix, own.matrix]), scores.names + own.names)
    )


def judged_rows(table: pd.DataFrame, weighting: Weighting) -> pd.DataFrame:
    """Return the rows that the weights aim to balance: the prognostic scores if any, else all."""
    if weighting.prognosis is None:
        return table
    return table.loc[table.index.unique()[: weighting.n_prognostic_scores]]


def relative_differences(cohort: Cohort, weighting: Weighting, terms: Any = None) -> pd.DataFrame:
    """Return the table of ``balance()``."""
    study = terms_to_balance(cohort, weighting, terms)
    stages = {"before": study.case_weights, "after": study.spread(weighting.total)}
    return study.coding.tabulate(
        study.design,
        lambda part: {when: relative_difference(part, study.arm, w) for when, w in stages.items()},
    )


def summarize_balance(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"terms": len(table), "min": table.min(), "max": table.max()}
    return pd.DataFrame({**columns, "imbalanced": (table > IMBALANCE).sum()})
