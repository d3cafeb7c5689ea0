"""The rows of follow-up as they are analysed, with their weights."""

import numpy as np
import pandas as pd

from wsurv.core.sample import Sample
from wsurv.estimators.risk import RiskTable
from wsurv.inference.diagnostics.target_trials import copies_of


def _pieces(sample: Sample, risk: RiskTable) -> list[np.ndarray]:
    """Return the subject, start, stop, event and weight of each piece that counts, in all arms."""
    parts = []
    for arm in risk.arms:
        start = np.zeros(len(arm.rows)) if arm.start is None else np.maximum(arm.start, 0.0)
        weight = arm.weights / sample.case_weights[arm.rows]
        event = sample.event[arm.rows] & (arm.follow_up is None or arm.follow_up.event)
        # An event at time 0 has a row of no length.
        kept = (weight > 0) & ((start < arm.stop) | event)
        parts.append([x[kept] for x in (arm.rows, start, arm.stop, event, weight)])
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def row_weights(sample: Sample, risk: RiskTable) -> pd.DataFrame:
    """Return the table of ``row_weights``."""
    rows, start, stop, _, weight = _pieces(sample, risk)
    order = np.lexsort((stop, rows))
    ids = sample.index[rows[order]].to_flat_index()
    columns = {"start": start[order], "stop": stop[order], "weight": weight[order]}
    return pd.DataFrame({"id": ids, **columns})


def copies_table(sample: Sample, risk: RiskTable) -> pd.DataFrame:
    """Return the table of ``copies``."""
    copies = copies_of(sample, "copies")
    rows, start, stop, event, weight = _pieces(sample, risk)
    table = pd.DataFrame({"id": sample.index.get_level_values(0)[rows]})
    if not copies.grace:
        table["trial"] = copies.opened[rows]
    table["arm"] = pd.Index(sample.levels, tupleize_cols=False)[sample.arm[rows]]
    table = table.assign(start=start, stop=stop, event=event * 1)
    if sample.cause is not None:
        codes = sample.cause[rows] * event - 1
        table["cause"] = pd.Categorical.from_codes(codes, pd.Index(sample.causes))
    table["weight"] = weight
    order = np.lexsort((stop, rows, copies.opened[rows], copies.person[rows]))
    return table.take(order).reset_index(drop=True)
