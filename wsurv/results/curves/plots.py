"""Survival curves laid out as the tables that the figures draw."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.reporting import figures
from wsurv.results.intervals.inference import flipped
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.labels import arm_style
from wsurv.results.record import OutcomeFit
from wsurv.results.wording import confidence, time_label

_KINDS = ("survival", "risk")


class Reader(Protocol):
    """The curves of one fit, or those pooled over imputations."""

    @property
    def record(self) -> OutcomeFit: ...

    def lines(self, alpha: float) -> pd.DataFrame: ...

    def differences(self, times: Floats, alpha: float) -> pd.DataFrame: ...

    def at_risk(self, times: Floats) -> pd.DataFrame: ...

    def band(self, *, alpha: float) -> pd.DataFrame: ...


def curves(
    readers: Mapping[Hashable, Reader],
    kind: str,
    interval: str | None,
    at_risk: bool | str,
    censor_marks: bool,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw the curves of each cause in `readers`. Plain survival has the one key None."""
    cause, reader = next(iter(readers.items()))
    sample, risk = reader.record.sample, reader.record.risk
    labels = _labels(sample, kind, interval, alpha)
    by_cause = [_tables(one, kind, interval, censor_marks, alpha) for one in readers.values()]
    table, intervals, censored = by_cause[0]
    if len(readers) > 1:
        table, intervals, censored = (_by_cause(x, readers) for x in zip(*by_cause, strict=True))
    value_label = "Survival probability" if kind == "survival" else "Risk"
    if kind == "risk" and sample.labels.outcome:
        value_label += f" of {sample.labels.outcome}"
    named = set(readers) <= set(sample.labels.causes.values())
    if cause is not None:
        of = f" of {cause}" if named else f", cause {cause}"
        value_label = "Cumulative incidence" + of * (len(readers) == 1)

    counts, column = None, "at_risk"
    if isinstance(at_risk, str):
        column = f"{choose('at_risk', at_risk, ['weighted'], 'beside True and False')}_at_risk"
        labels["at_risk_label"] = "Weighted number at risk"
    if at_risk:
        times = figures.round_times(max(arm.end for arm in risk.arms), 7, sample.first_time)
        counts = reader.at_risk(times).rename(columns={column: "count"})
    return figures.curves(
        table,
        cause_name="" if named else "cause",
        value_label=value_label,
        intervals=intervals,
        censored=censored,
        at_risk=counts,
        ax=ax,
        **labels,
    )


def _tables(
    reader: Reader, kind: str, interval: str | None, censor_marks: bool, alpha: float
) -> tuple[Any, ...]:
    """Return the lines, the intervals and the marks of censoring, the last two perhaps None."""
    sample, whole = reader.record.sample, reader.lines(alpha)
    followed = True if sample.entry is None else sample.entry < sample.time
    is_censored, lines, marks = ~sample.event & followed, [], []
    for level, arm in zip(sample.levels, reader.record.risk.arms, strict=True):
        line = _spanning(whole[whole["arm"] == level], arm.end).assign(arm=level)
        times = np.unique(sample.time[arm.rows][is_censored[arm.rows] & (arm.weights > 0)])
        heights = line["estimate"].to_numpy()[np.searchsorted(line["time"], times, "right") - 1]
        lines.append(line)
        marks.append(pd.DataFrame({"time": times, "estimate": heights}).assign(arm=level))
    table = pd.concat(lines, ignore_index=True)
    intervals = table if interval else None
    if interval == "band":
        intervals = reader.band(alpha=alpha)
        intervals = intervals[intervals["arm"].isin(sample.levels)]
    parts = table, intervals, pd.concat(marks, ignore_index=True) if censor_marks else None
    return parts if kind == "survival" else tuple(_flipped(part, 1.0) for part in parts)


def _by_cause(tables: Sequence[Any], causes: Iterable[Hashable]) -> Any:
    if tables[0] is None:
        return None
    return pd.concat(x.assign(cause=cause) for x, cause in zip(tables, causes, strict=True))


def difference(
    reader: Reader, kind: str, interval: str | None, alpha: float, ax: Any, of: str = ""
) -> Any:
    sample, risk = reader.record.sample, reader.record.risk
    labels = _labels(sample, kind, interval, alpha)
    pairs, end = Pairs.of(sample), risk.shared_end
    times = np.unique(np.concatenate([[sample.first_time, end], risk.times[risk.times < end]]))
    table = reader.differences(times, alpha)
    intervals = table if interval else None
    if interval == "band":
        intervals = reader.band(alpha=alpha)
        arms = dict(zip(pairs.names("difference"), sample.levels[1:], strict=True))
        intervals = intervals[intervals["arm"].isin(list(arms))]
        intervals = intervals.assign(arm=intervals["arm"].map(arms))
    if kind == "risk":
        table, intervals = _flipped(table, 0.0), _flipped(intervals, 0.0)
    label = f"{kind.capitalize()} difference{of}"
    if not pairs.keys:
        label += f", {sample.label(1)} less {sample.label(0)}"
    return figures.difference(table, value_label=label, intervals=intervals, ax=ax, **labels)


def _labels(sample: Sample, kind: str, interval: str | None, alpha: float) -> dict[str, Any]:
    choose("kind", kind, _KINDS)
    if interval is not None:
        choose("interval", interval, ("pointwise", "band"), "beside None")
    name = "simultaneous band" if interval == "band" else "pointwise interval"
    return {
        **arm_style(sample),
        "time_label": time_label(sample.unit),
        "start": sample.first_time,
        "interval_label": f"{confidence(alpha)} {name}",
    }


def _spanning(table: pd.DataFrame, end: float) -> pd.DataFrame:
    """Extend a step function forward to `end`."""
    values = table[["time", "estimate", "lower", "upper"]]
    rows = values.to_numpy()
    return pd.DataFrame(np.vstack([rows, [end, *rows[-1, 1:]]]), columns=values.columns)


def _flipped(table: Any, total: float) -> Any:
    return None if table is None else flipped(table, total)
