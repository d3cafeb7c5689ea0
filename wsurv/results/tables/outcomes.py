"""Each arm's subjects, events, person-time and rate, crude and weighted."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError


def outcome_table(sample: Sample, weights: Floats, per: Any) -> pd.DataFrame:
    """Return the table of ``outcome_table()``; `weights` include any sampling weights."""
    if not isinstance(per, numbers.Real) or not 0 < float(per) < np.inf:
        raise DataError(f"per={per!r} must be a positive amount of person-time, such as 1000.")
    followed = sample.time - ((sample.start or 0.0) if sample.entry is None else sample.entry)
    index, events = pd.Index(sample.levels, name="arm", tupleize_cols=False), [sample.event]
    if sample.cause is not None:
        events = [sample.cause == code for code in range(1, len(sample.causes) + 1)]
        causes = pd.Index(sample.causes, name="cause", tupleize_cols=False)
        index = pd.MultiIndex.from_product([index, causes])

    columns: dict[str, Any] = {}
    for prefix, each in (("", np.ones(sample.nobs)), ("weighted_", weights)):
        subjects, time, *by_cause = (
            np.bincount(sample.arm, each * x, sample.n_arms)
            for x in (1.0, np.maximum(followed, 0), *events)
        )
        counts, time = np.transpose(by_cause).ravel(), time.repeat(len(events))
        columns |= {
            f"{prefix}subjects": subjects.repeat(len(events)),
            f"{prefix}events": counts,
            f"{prefix}person_time": time,
            f"{prefix}rate": float(per) * counts / np.where(time > 0, time, np.nan),
        }
    return pd.DataFrame(columns, index).astype({"subjects": int, "events": int})
