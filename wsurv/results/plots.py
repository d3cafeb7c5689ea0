"""Curves laid out as the tables that the figures draw. Causes are numbered from 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.inference.curves.at_times import follow_up_ends
from wsurv.inference.curves.measures import Measure
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.intervals.wald import flipped
from wsurv.inference.quantities import RISK, Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.wording import confidence, time_label
from wsurv.inputs import read_length
from wsurv.rendering import figures
from wsurv.results.labels import arm_names, arm_style
from wsurv.results.tables.flow import ever_at_risk


def curves(
    results: Any,
    measure: Measure,
    causes: Sequence[int | None],
    interval: str | None,
    at_risk: bool | str,
    censor_marks: bool,
    alpha: float,
    ax: Any,
    until: Any = None,
) -> Any:
    """Draw the curves of each of `causes`, where None stands for any event."""
    sample = results.records[0].sample
    options, until = _options(sample, interval, alpha), axis_end(results.records, until)
    names = [None if code is None else sample.causes[code - 1] for code in causes]
    value_label = "Risk" if measure == RISK else "Survival probability"
    if causes[0] is not None:
        value_label = "Cumulative incidence"
        if len(causes) == 1:
            value_label += f" of {_cause_name(sample, causes[0])}"
    elif measure == RISK and sample.labels.outcome:
        value_label += f" of {sample.labels.outcome}"

    def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        if len(causes) == 1:
            return tables[0]
        return pd.concat(x.assign(cause=name) for x, name in zip(tables, names, strict=True))

    quantities = [Quantity(measure, cause=cause) for cause in causes]
    lines = [_lines(results, quantity, alpha) for quantity in quantities]
    if interval is not None:
        bands = (_band(results, x, alpha) for x in quantities)
        options["intervals"] = joined(list(bands) if interval == "band" else lines)
    if censor_marks:
        options["censored"] = joined([_censor_marks(results, table) for table in lines])
    column = "at_risk"
    if sample.copies is not None:
        options["at_risk_label"] = f"{sample.noun.capitalize()} at risk"
    if isinstance(at_risk, str):
        column = f"{choose('at_risk', at_risk, ['weighted'], 'beside True and False')}_at_risk"
        counted = "number" if sample.copies is None else sample.noun
        options["at_risk_label"] = f"Weighted {counted} at risk"
    if at_risk:
        end = follow_up_ends(results.records).max() if until is None else until
        counts = results.at_risk(figures.round_times(end, 7, sample.first_time))
        options["at_risk"] = counts.rename(columns={column: "count"})
    return figures.curves(
        joined(lines),
        value_label=value_label,
        until=until,
        ax=ax,
        **options,
    )


def difference(
    results: Any,
    measure: Measure,
    cause: int | None,
    interval: str | None,
    alpha: float,
    ax: Any,
    until: Any = None,
) -> Any:
    """Draw each arm's curve less that of the reference."""
    sample = results.records[0].sample
    options = _options(sample, interval, alpha)
    quantity = Quantity(measure, None, cause, "difference", Pairs.of(sample))
    table = _lines(results, quantity, alpha)
    if interval is not None:
        options["intervals"] = _band(results, quantity, alpha) if interval == "band" else table
    label = f"{measure.name.capitalize()} difference"
    if cause is not None:
        label += f" for {_cause_name(sample, cause)}"
    if sample.n_arms == 2:
        label += ", {1} less {0}".format(*arm_names(sample))
    until = axis_end(results.records, until)
    return figures.difference(table, value_label=label, until=until, ax=ax, **options)


def axis_end(records: Sequence[OutcomeFit], until: Any) -> float | None:
    """Read ``until=``. None shows all follow-up."""
    if until is None or (isinstance(until, float) and until == np.inf):
        return None
    return read_length(until, "until", records[0].sample.time_unit is not None)


def _cause_name(sample: Sample, code: int) -> str:
    cause = sample.causes[code - 1]
    return cause if isinstance(cause, str) else f"cause {cause}"


def weights_over_time(results: Any, until: Any, ax: Any) -> Any:
    """Draw the table of ``weights_over_time()``."""
    sample, table = results.records[0].sample, results.weights_over_time()
    until, last = axis_end(results.records, until), table["time"][table["at_risk"] > 0].max()
    # The effective numbers are printed under the axis's ticks, so compute them at those times too.
    ticks = figures.round_times(min(last, until or last), 6, sample.first_time)
    table = pd.concat([table, results.weights_over_time(ticks)]).drop_duplicates(["arm", "time"])
    return figures.weights_over_time(
        table[table["at_risk"] > 0],
        time_label=time_label(sample.unit),
        start=sample.first_time,
        until=until,
        ax=ax,
        **arm_style(sample),
    )


def _lines(results: Any, quantity: Quantity, alpha: float) -> pd.DataFrame:
    """Tabulate each arm or pair at every step, and at the end of its follow-up."""
    table, ends = results.steps_of(quantity, alpha), follow_up_ends(results.records)
    if "arm" not in table:
        return pd.concat([table, table.tail(1).assign(time=ends.min())], ignore_index=True)
    if quantity.pairs is not None:
        ends = np.full(len(quantity.pairs.codes), ends.min())
    arms = (part for _, part in table.groupby(pd.factorize(table["arm"])[0]))
    parts = [(x, x.tail(1).assign(time=end)) for x, end in zip(arms, ends, strict=True)]
    return pd.concat([part for both in parts for part in both], ignore_index=True)


def _band(results: Any, quantity: Quantity, alpha: float) -> pd.DataFrame:
    """Return the rows of ``confidence_band()`` that are of `quantity`, by arm."""
    sample = results.records[0].sample
    if quantity.cause is not None:
        table = results.confidence_band(cause=sample.causes[quantity.cause - 1], alpha=alpha)
    else:
        table = results.confidence_band(alpha=alpha)
        if quantity.measure == RISK:
            table = flipped(table, 1.0 if quantity.pairs is None else 0.0)
    levels = sample.levels if quantity.pairs is None else sample.levels[1:]
    arms = dict(zip(quantity.row_names(sample), levels, strict=True))
    table = table[table["arm"].isin(list(arms))].drop(columns="cause", errors="ignore")
    return table.assign(arm=table["arm"].map(arms))


def _censor_marks(results: Any, lines: pd.DataFrame) -> pd.DataFrame:
    record, marks = results.records[0], []
    sample = record.sample
    is_censored = ~sample.event & ever_at_risk(sample) & (record.weighting.total > 0)
    for level, arm in zip(sample.levels, record.risk.arms, strict=True):
        line = lines[lines["arm"].isin([level])]
        times = np.unique(sample.time[arm.subjects][is_censored[arm.subjects]])
        heights = line["estimate"].to_numpy()[np.searchsorted(line["time"], times, "right") - 1]
        marks.append(pd.DataFrame({"time": times, "estimate": heights}).assign(arm=level))
    return pd.concat(marks, ignore_index=True)


def _options(sample: Sample, interval: str | None, alpha: float) -> dict[str, Any]:
    if interval is not None:
        choose("interval", interval, ("pointwise", "band"), "beside None")
    name = "simultaneous band" if interval == "band" else "pointwise interval"
    return {
        **arm_style(sample),
        "time_label": time_label(sample.unit),
        "start": sample.first_time,
        "interval_label": f"{confidence(alpha)} {name}",
    }
