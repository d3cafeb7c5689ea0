"""The summary and the plot of a table of ``balance()``."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from wsurv.core.options import count
from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.exceptions import listing
from wsurv.reporting import figures
from wsurv.results.labels import arm_colors
from wsurv.results.record import Fit


def summarize_balance(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"terms": len(table), "min": table.min(), "max": table.max()}
    return pd.DataFrame({**columns, "imbalanced": (table > IMBALANCE).sum()})


def plot_balance(records: Sequence[Fit], table: pd.DataFrame, most: int, ax: Any) -> Any:
    """Draw the balance of one fit, or the mean balance of those of several imputations."""
    cohort, most = records[0].sample, count("most", most, 1)
    note = "Means only: diagnostics() checks the distributions."
    if differing := dict.fromkeys(x for record in records for x in record.weight_checks.differing):
        names = listing(tuple(map(cohort.labels.term, differing)), 3)
        note = f"Means only. The arms differ in the distribution of {names}."
    if cohort.n_arms > 2:
        note = f"Each mark is for the pair of arms that differs most. {note}"
    colors = arm_colors(cohort)
    return figures.balance(table, threshold=IMBALANCE, most=most, note=note, colors=colors, ax=ax)
