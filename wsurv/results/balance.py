"""The balance of each term between the arms, before and after weighting."""

from typing import Any

import pandas as pd

from wsurv._typing import Floats
from wsurv.estimators.balance import relative_difference
from wsurv.exceptions import DataError
from wsurv.inputs.readers import capture_environment, further_terms
from wsurv.inputs.sample import Cohort


def relative_differences(cohort: Cohort, weights: Floats, terms: Any = None) -> pd.DataFrame:
    """Return the table of ``balance()``; `weights` include any sampling weights."""
    design = cohort.confounders
    if terms is not None:
        design = further_terms(cohort, terms, capture_environment(0))
    if design is None:
        raise DataError("This fit has no confounders. Name the terms: balance(terms=...).")
    stages = {"before": cohort.case_weights, "after": weights}
    columns = {when: relative_difference(design, cohort.arm, w) for when, w in stages.items()}
    return pd.DataFrame(columns, pd.Index(design.names, name="term"))
