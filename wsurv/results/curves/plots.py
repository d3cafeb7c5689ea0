"""Survival curves laid out as the tables that the figures draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.options import choose
from wsurv.reporting import figures
from wsurv.results.curves.readings import Readings, numbers_at_risk
from wsurv.results.intervals.inference import flipped
from wsurv.results.intervals.pairs import Pairs

_KINDS = ("survival", "risk")
Band = Callable[..., pd.DataFrame]


def curves(
    readings: Readings,
    band: Band,
    kind: str,
    interval: str | None,
    at_risk: bool | str,
    censor_marks: bool,
    alpha: float,
    ax: Any,
) -> Any:
    sample, arms = readings.sample, readings.curves.risk.arms
    labels = _labels(readings, kind, interval, alpha)
    whole = readings.warn_irregular().table(alpha, "loglog")[readings.observed.ravel()]
    lines, marks = [], []
    for level, arm in zip(sample.levels, arms, strict=True):
        line = _spanning(whole[whole["arm"] == level], arm.end).assign(arm=level)
        times = np.unique(sample.time[arm.rows][~arm.event & (arm.weights > 0)])
        heights = line["estimate"].to_numpy()[np.searchsorted(line["time"], times, "right") - 1]
        lines.append(line)
        marks.append(pd.DataFrame({"time": times, "estimate": heights}).assign(arm=level))
    table = pd.concat(lines, ignore_index=True)
    intervals = table if interval else None
    if interval == "band":
        intervals = band(alpha=alpha)
        intervals = intervals[intervals["arm"].isin(sample.levels)]
    censored = pd.concat(marks, ignore_index=True) if censor_marks else None
    if kind == "risk":
        table, intervals, censored = (_flipped(part, 1.0) for part in (table, intervals, censored))

    counts, column = None, "at_risk"
    if isinstance(at_risk, str):
        column = f"{choose('at_risk', at_risk, ['weighted'], 'beside True and False')}_at_risk"
        labels["at_risk_label"] = "Weighted number at risk"
    if at_risk:
        times = figures.round_times(max(arm.end for arm in arms), most=7)
        counts = numbers_at_risk(sample, readings.curves.risk, times).rename(
            columns={column: "count"}
        )
    return figures.curves(
        table,
        levels=sample.levels,
        treatment_name=sample.treatment_name,
        value_label="Survival probability" if kind == "survival" else "Risk",
        intervals=intervals,
        censored=censored,
        at_risk=counts,
        ax=ax,
        **labels,
    )


def difference(
    readings: Readings, band: Band, kind: str, interval: str | None, alpha: float, ax: Any
) -> Any:
    sample, risk = readings.sample, readings.curves.risk
    labels = _labels(readings, kind, interval, alpha)
    pairs, end = Pairs.of(sample), risk.shared_end
    times = np.unique(np.concatenate([[0.0, end], risk.times[risk.times < end]]))
    found = (
        Readings(readings.record, readings.curves, times).warn_irregular().contrasts(pairs.codes)
    )
    parts = [
        contrast.table(readings.references.of(*pair), alpha, pvalues=False)
        for contrast, pair in zip(found, pairs.codes, strict=True)
    ]
    table = pairs.table(parts, time=times)
    intervals = table if interval else None
    if interval == "band":
        intervals = band(alpha=alpha)
        arms = dict(zip(pairs.names("difference"), sample.levels[1:], strict=True))
        intervals = intervals[intervals["arm"].isin(list(arms))]
        intervals = intervals.assign(arm=intervals["arm"].map(arms))
    if kind == "risk":
        table, intervals = _flipped(table, 0.0), _flipped(intervals, 0.0)
    label = f"{kind.capitalize()} difference"
    if pairs.keys:
        labels |= {"levels": sample.levels, "treatment_name": sample.treatment_name}
    else:
        label += f", {sample.label(1)} less {sample.label(0)}"
    return figures.difference(table, value_label=label, intervals=intervals, ax=ax, **labels)


def time_label(unit: str | None) -> str:
    return f"Time ({unit})" if unit else "Time"


def _labels(readings: Readings, kind: str, interval: str | None, alpha: float) -> dict[str, Any]:
    choose("kind", kind, _KINDS)
    if interval is not None:
        choose("interval", interval, ("pointwise", "band"), "beside None")
    name = "simultaneous band" if interval == "band" else "pointwise interval"
    return {
        "time_label": time_label(readings.sample.time_unit),
        "interval_label": f"{100 * (1 - alpha):g}% {name}",
    }


def _spanning(table: pd.DataFrame, end: float) -> pd.DataFrame:
    """Extend a step function forward to `end`."""
    values = table[["time", "estimate", "lower", "upper"]]
    rows = values.to_numpy()
    return pd.DataFrame(np.vstack([rows, [end, *rows[-1, 1:]]]), columns=values.columns)


def _flipped(table: Any, total: float) -> Any:
    return None if table is None else flipped(table, total)
