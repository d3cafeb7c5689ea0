"""The balance of each term between the arms: its table, its summary and its plot."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from wsurv._typing import Floats
from wsurv.core.options import count
from wsurv.core.sample import Cohort
from wsurv.estimators.diagnostics.balance import IMBALANCE, relative_difference
from wsurv.exceptions import listing
from wsurv.inputs import capture_environment, study_terms
from wsurv.reporting import figures
from wsurv.results.labels import arm_colors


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


def plot_balance(records: Sequence[Any], table: pd.DataFrame, most: int, ax: Any) -> Any:
    """Draw the balance of one fit's record, or the mean balance of several imputations'."""
    cohort, most = records[0].sample, count("most", most, 1)
    note = "Means only: diagnostics() checks the distributions."
    if differing := dict.fromkeys(x for record in records for x in record.weight_checks.differing):
        names = listing(tuple(map(cohort.labels.term, differing)), 3)
        note = f"Means only. The arms differ in the distribution of {names}."
    if cohort.n_arms > 2:
        note = f"Each mark is for the pair of arms that differs most. {note}"
    colors = arm_colors(cohort)
    return figures.balance(table, threshold=IMBALANCE, most=most, note=note, colors=colors, ax=ax)
