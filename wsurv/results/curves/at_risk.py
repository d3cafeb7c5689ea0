"""The numbers at risk and of events at chosen times."""

from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.inference.curves.at_times import snapped
from wsurv.inference.intervals.wald import stacked
from wsurv.inference.record import OutcomeFit


def numbers_at_risk(record: OutcomeFit, times: Floats, cause: int | None) -> pd.DataFrame:
    """Count from the subjects' own times, since they are also censored between event times."""
    sample, parts = record.sample, []
    for arm in record.risk.arms:
        ends = arm.stop if arm.start is None else np.append(arm.start, arm.stop)
        exact = snapped(times, np.unique(ends))
        # Nobody is at risk at the very time of their entry. So at the start of follow-up, count
        # those who are at risk just after it.
        opening = (exact == sample.first_time) & (arm.start is not None)
        counted_at = np.where(opening, np.nextafter(exact, np.inf), exact)
        at_risk, weighted, _ = arm.at_times(counted_at)
        event = arm.event if cause is None else arm.event & sample.had(cause)[arm.rows]
        order = np.argsort(arm.stop[event])
        events = np.searchsorted(arm.stop[event][order], exact, side="right")
        columns: dict[str, Any] = {
            "at_risk": at_risk.astype(int),
            "events": events,
            "weighted_at_risk": weighted,
            "weighted_events": np.append(0.0, np.cumsum(arm.weights[event][order]))[events],
        }
        if (copies := sample.copies) is not None:
            start, people = -np.inf if arm.start is None else arm.start, copies.people
            columns["people_at_risk"] = [
                people(arm.rows[(start < time) & (time <= arm.stop)]) for time in counted_at
            ]
            columns["people_with_event"] = [people(arm.rows[event][order[:n]]) for n in events]
        parts.append(columns)
    return stacked(parts, {"arm": sample.levels}, {"time": times})
