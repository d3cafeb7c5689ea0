"""Each term's means, standardised difference, variance ratio and Kolmogorov-Smirnov distance."""

from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.design import Design, dense_column
from wsurv.estimators.diagnostics.descriptives import Stages
from wsurv.inference.diagnostics.balance import terms_to_balance
from wsurv.inference.intervals.pairs import all_pairs
from wsurv.inference.record import Fit
from wsurv.inputs import StudySubjects

# After weighting, one arm's variance of a term should be under this many times another's.
UNEQUAL_VARIANCES = 2


def stages_of(record: Fit, study: StudySubjects) -> Stages:
    """Return the weights that a fit gives to everyone in its `study`."""
    weighting = record.weighting
    arms = weighting.population.arms
    target = arms[0] if len(arms) == 1 else None
    after = study.spread(weighting.total)
    return Stages(study.arm, record.sample.n_arms, study.case_weights, after, target)


def balance_table(record: Fit, terms: Any) -> pd.DataFrame:
    """Return the table of ``balance_table()``."""
    cohort = record.sample
    study = terms_to_balance(cohort, record.weighting, terms)
    stages, pairs = stages_of(record, study), all_pairs(cohort.n_arms)
    statistics = [*(f"mean_{level}" for level in cohort.levels), "smd", "variance_ratio", "ks"]
    names = [f"{name}_{when}" for when in ("before", "after") for name in statistics]

    def measure(design: Design) -> dict[Any, Floats]:
        values = np.empty((len(design.names), len(pairs) * len(names)))
        for j, row in enumerate(values):
            term = stages.describe(dense_column(design.matrix, j))
            row[:] = [
                value
                for pair in pairs
                for when, x in term.stages.items()
                for value in (*x.mean, term.smd(when, *pair), x.variance_ratio(*pair), x.ks(*pair))
            ]
        return dict(enumerate(values.T))

    wide = study.coding.tabulate(study.design, measure).rename(index=cohort.labels.term)
    table = pd.DataFrame(
        wide.to_numpy().reshape(-1, len(names)), wide.index.repeat(len(pairs)), names
    )
    if cohort.n_arms > 2:
        for place, name in enumerate(("arm", "reference")):
            table.insert(place, name, [cohort.levels[pair[place]] for pair in pairs] * len(wide))
    return table


def largest_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Reduce a `balance_table` to each term's largest gaps between two arms, either way."""
    gaps = table[
        [f"{x}_{when}" for when in ("before", "after") for x in ("smd", "variance_ratio", "ks")]
    ].abs()
    for name in ("variance_ratio_before", "variance_ratio_after"):
        gaps[name] = np.maximum(gaps[name], 1 / gaps[name])
    return gaps.groupby(level=0, sort=False).max() if "arm" in table else gaps
