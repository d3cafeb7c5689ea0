"""The flow of rows from the data to the analysis."""

import numpy as np
import pandas as pd

from wsurv.core.sample import Cohort
from wsurv.inputs.readers import source_of
from wsurv.inputs.rows.selection import MISSING, listed


def flow_table(cohort: Cohort) -> pd.DataFrame:
    """Return the table of ``flow_table()``."""
    source = source_of(cohort)
    steps, (offered, *left_out, analysed) = list(source.flow), source.flow.values()
    sizes = np.bincount(cohort.arm, minlength=cohort.n_arms)
    details = {
        MISSING: listed({cohort.labels.variable(x): n for x, n in source.missing.items()}),
        steps[-1]: "; ".join(f"{cohort.label(arm)}: {n:,}" for arm, n in enumerate(sizes)),
    }
    columns = {
        "rows": [offered, *left_out, analysed],
        "remaining": offered - np.cumsum([0, *left_out, 0]),
        "detail": [details.get(step, "") for step in steps],
    }
    return pd.DataFrame(columns, pd.Index(steps, name="step"))
