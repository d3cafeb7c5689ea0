"""The balance of each term between the arms: its table and its summary."""

from typing import Any

import pandas as pd

from wsurv._typing import Floats
from wsurv.core.sample import Cohort
from wsurv.estimators.diagnostics.balance import IMBALANCE, relative_difference
from wsurv.inputs import capture_environment, study_terms


def relative_differences(cohort: Cohort, weights: Floats, terms: Any = None) -> pd.DataFrame:
    """Return the table of ``balance()``; `weights` include any sampling weights."""
    study = study_terms(cohort, terms, capture_environment(0))
    stages = {"before": study.case_weights, "after": study.spread(weights)}
    return study.coding.tabulate(
        study.design,
        lambda part: {when: relative_difference(part, study.arm, w) for when, w in stages.items()},
    )


def summarize_balance(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"terms": len(table), "min": table.min(), "max": table.max()}
    return pd.DataFrame({**columns, "imbalanced": (table > IMBALANCE).sum()})
