"""``start=`` and ``horizon=``: the stretch of time that is analysed. Neither drops a row."""

from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.exceptions import DataError
from wsurv.inputs.times import TOLERANCE, read_times


def apply_window(fields: dict[str, Any], start: Any, horizon: float | None) -> dict[str, Any]:
    """Return the fields of a `Sample` that change when follow-up is cut at both ends."""
    time, entry, event = fields["time"], fields["entry"], fields["event"]
    in_days = fields["time_unit"] is not None
    if horizon is not None:
        event = event & (time <= horizon + _margin(horizon))
        time = not_after(time, horizon)
        entry = None if entry is None else not_after(entry, horizon)
    if start is not None:
        if pd.api.types.is_list_like(start):
            raise DataError(
                "start must be a single time, at which the analysis begins. A time for each "
                "subject is their entry: Surv(entry, exit, event), or entry= with arrays."
            )
        start = float(read_times(start, "start", in_days)[0])
        if horizon is not None and start >= horizon:
            raise DataError(
                f"start={start:g} must be before horizon={horizon:g}. Both count from time 0."
            )
        time = _not_before(time, start)
        entry = np.full(len(time), start) if entry is None else _not_before(entry, start)
    if entry is not None:
        event = event & (entry < time)
        if fields.get("follow_up") is None or fields["follow_up"].arm is None:
            _check_arms(fields, entry < time, start, horizon)
    cut = {"time": time, "entry": entry, "event": event, "start": start, "horizon": horizon}
    return cut | ({"cause": fields["cause"] * event} if "cause" in fields else {})


def _margin(time: float) -> float:
    return TOLERANCE * max(1.0, time)


def not_after(times: Floats, limit: float) -> Floats:
    return np.where(times >= limit - _margin(limit), limit, times)


def _not_before(times: Floats, limit: float) -> Floats:
    return np.where(times <= limit + _margin(limit), limit, times)


def _check_arms(
    fields: dict[str, Any], at_risk: Any, start: float | None, horizon: float | None
) -> None:
    """Refuse a window in which some arm has nobody at risk."""
    for arm, level in enumerate(fields["levels"]):
        own = fields["arm"] == arm
        if at_risk[own].any():
            continue
        limits = (("after start", start), ("before horizon", horizon))
        when = " and ".join(f"{name}={value:g}" for name, value in limits if value is not None)
        first = 0 if fields["entry"] is None else fields["entry"][own].min()
        raise DataError(
            f"Nobody in the arm {fields['treatment_name']}={level} is at risk "
            f"{when or 'at any time'}. Its first entry is at {first:g} and its last exit at "
            f"{fields['time'][own].max():g}; start= and horizon= are times on that scale."
        )
