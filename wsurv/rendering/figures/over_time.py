"""Figures with follow-up time along the x axis."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.labels import level_names, plain
from wsurv.rendering.figures.arms import (
    DASHED,
    GREY,
    GUIDE,
    arm_color,
    dashed_by_arm,
    dashes,
    marked_by_arm,
    versus,
)
from wsurv.rendering.figures.canvas import finish, numbers, padded, prepare
from wsurv.rendering.figures.lettering import legend_line, legend_patch, place_legend
from wsurv.rendering.figures.steps import Steps, axis_end, draw_risk_table, slices
from wsurv.rendering.figures.ticks import log_axis, round_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 100  # censoring marks for each arm; more would merge into a bar that hides the curve
# Intervals are shaded for up to this many arms. More would blend together, so they get error bars.
_MOST_SHADED = 3
_BARS = 5  # error bars on each line
_ERROR_BAR = [(-0.4, 1), (0.4, 1), (0, 1), (0, -1), (-0.4, -1), (0.4, -1), (0, -1), (0, 1)]
_LARGEST_LOG = 30.0  # a log axis ends here, as a ratio's confidence limit may be infinite
# The corners that falling and rising curves leave free for the legend.
_FALLING = ("lower left", "upper right")
_RISING = ("upper left", "lower right")


def curves(
    table: pd.DataFrame,
    *,
    levels: Sequence[Hashable],
    treatment_name: str,
    time_label: str,
    value_label: str,
    interval_label: str,
    intervals: pd.DataFrame | None = None,
    censored: pd.DataFrame | None = None,
    at_risk: pd.DataFrame | None = None,
    at_risk_label: str = "Number at risk",
    start: float = 0.0,
    until: float | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's survival, risk, or cumulative incidence of each cause.

    Parameters
    ----------
    table : DataFrame
        Columns ``arm, time, estimate``. Each value holds until the next time.
        The causes in an optional column ``cause`` are told apart by dashes.
    levels : sequence
        The labels in the ``arm`` columns, the reference first.
    intervals : DataFrame, optional
        Columns ``arm, time, lower, upper``, and ``cause`` if `table` has it. NaN leaves
        a gap. Shaded for up to three arms; more get error bars at a few times.
    censored : DataFrame, optional
        Columns ``arm, time, estimate``, and ``cause`` likewise. Marked with ticks.
    at_risk : DataFrame, optional
        Columns ``arm, time, count``, written under the axes.
    start, until : float
        The times at which the axis starts and ends. By default it ends with the table.
    colors : sequence of str
        The arms' colours in place of the usual ones, as in every figure.
    """
    n_arms = len(levels)
    causes = list(table["cause"].unique()) if "cause" in table else [None]
    if at_risk is not None:
        at_risk = at_risk[at_risk["time"].between(start, axis_end(start, until))]
    tabled = at_risk is not None and len(at_risk) > 0
    ax = prepare(ax, (6.4, 4.7 + 0.25 * n_arms if tabled else 4.4))
    title, names = _arm_names(treatment_name, levels)
    cause_names = [x if isinstance(x, str) else f"cause {plain(x)}" for x in causes]
    steps, entries, limits, change = Steps(ax, start, until), [], [], 0.0
    for code, (level, name) in enumerate(zip(levels, names, strict=True)):
        rows, color = _rows_of(table, arm=level), arm_color(code, colors)
        if rows.empty:
            raise ValueError(f"The table has no rows for the arm {level!r}.")
        style = (
            dashed_by_arm(code, colors) if len(causes) == 1 else marked_by_arm(code, n_arms, colors)
        )
        for number, cause in enumerate(causes):
            own = _rows_of(rows, cause=cause)
            line = steps.line(own, "estimate", **{"linestyle": dashes(number), **style})
            label = name if len(causes) == 1 else f"{name}, {cause_names[number]}"
            line.set_label(label.replace("$", r"\$"))  # for users who make a legend of their own
            change += np.nansum(np.diff(line.get_ydata()))
            if intervals is not None:
                limits.append((_rows_of(intervals, arm=level, cause=cause), color))
            if censored is not None:
                _mark_censored(steps, _rows_of(censored, arm=level, cause=cause), color)
        entries.append((line if len(causes) == 1 else _arm_key(code, n_arms, colors), name))
    if len(causes) > 1:
        for number, name in enumerate(cause_names):
            entries.append((legend_line(color="black", linestyle=dashes(number)), name))
    if limits:
        entries.append((_draw_intervals(steps, limits, n_arms, GREY), interval_label))
    if censored is not None and len(censored):
        entries.append((legend_line(color=GREY, marker="|", linestyle=""), "Censored"))

    _set_ranges(steps, times=[] if at_risk is None else at_risk["time"])
    _hide_impossible_ticks(steps)
    finish(ax, time_label, value_label)
    if at_risk is not None and tabled:
        counts = [_rows_of(at_risk, arm=level) for level in levels]
        heading = at_risk_label if title is None or n_arms <= 2 else f"{at_risk_label}, by {title}"
        draw_risk_table(ax, counts, names, heading)
        finish(ax, time_label, value_label)
    place_legend(
        ax,
        entries,
        steps.covered,
        _RISING if change > 0 else _FALLING,
        title=title,
        columns=_legend_columns(entries),
        long_lines=max(n_arms, len(causes)) > 2,
    )
    return ax


def difference(
    table: pd.DataFrame,
    *,
    time_label: str,
    value_label: str,
    interval_label: str,
    intervals: pd.DataFrame | None = None,
    levels: Sequence[Hashable] = (),
    treatment_name: str = "arm",
    start: float = 0.0,
    until: float | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the difference of each arm from the reference, with a line at zero.

    Parameters
    ----------
    table : DataFrame
        Columns ``time, estimate``, and ``arm`` to draw a line for each arm in it.
    intervals : DataFrame, optional
        Columns ``time, lower, upper``, and ``arm`` if `table` has it. NaN leaves a gap.
    levels : sequence
        All arms, the reference first. Without them, one line is drawn.
    start, until : float
        The times at which the axis starts and ends. By default it ends with the table.
    """
    ax = prepare(ax)
    by_arm = "arm" in table and len(levels) > 0
    if not by_arm and "arm" in table and table["arm"].nunique() > 1:
        raise ValueError("The table holds several arms, so levels must list them all.")
    steps, entries, limits = Steps(ax, start, until), [], []
    names = _arm_names(treatment_name, levels)[1] if by_arm else []
    for level in table["arm"].unique() if by_arm else [None]:
        code = list(levels).index(level) if by_arm else 1
        line = steps.line(_rows_of(table, arm=level), "estimate", **dashed_by_arm(code, colors))
        entries.append((line, names[code] if by_arm else "Estimate"))
        if intervals is not None:
            limits.append((_rows_of(intervals, arm=level), arm_color(code, colors)))
    if limits:
        key = _draw_intervals(steps, limits, len(limits), GREY if by_arm else arm_color(1, colors))
        entries.append((key, interval_label))
    ax.axhline(0, **GUIDE)
    _set_ranges(steps, guides=[0])
    finish(ax, time_label, value_label)
    if by_arm or limits:
        title = f"Compared with {level_names(treatment_name, levels)[0]}" if by_arm else None
        columns = _legend_columns(entries)
        place_legend(ax, entries, steps.covered, title=title, columns=columns, long_lines=by_arm)
    return ax


def standardized_difference(
    table: pd.DataFrame,
    *,
    names: tuple[str, str],
    treatment_name: str,
    time_label: str,
    threshold: float = 1.5,
    start: float = 0.0,
    until: float | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the absolute difference between two fits of each arm's curve, in standard errors.

    Parameters
    ----------
    table : DataFrame
        Columns ``arm, time, by_se_a, by_se_b``, with the arms in order, the reference first.
    names : (str, str)
        What the fits a and b are called.
    threshold : float
        A dotted line is drawn at this height.
    start, until : float
        The times at which the axis starts and ends. By default it ends with the table.
    """
    ax = prepare(ax)
    steps, entries, levels = Steps(ax, start, until), [], list(table["arm"].unique())
    title, arms = None, level_names(treatment_name, levels)
    if len(levels) > 2:
        title, arms = _arm_names(treatment_name, levels)
    for code, level in enumerate(levels):
        rows, color = _rows_of(table, arm=level), arm_color(code, colors)
        steps.line(rows, "by_se_a", **marked_by_arm(code, len(levels), colors))
        steps.line(rows, "by_se_b", color=color, linestyle=DASHED, linewidth=1.2)
        entries.append((_arm_key(code, len(levels), colors), arms[code]))
    for name, style in zip(names, ("-", DASHED), strict=True):
        entries.append((legend_line(color="black", linestyle=style), f"By the SE of {name}"))
    ax.axhline(0, **GUIDE)
    entries.append((ax.axhline(threshold, linestyle=":", **GUIDE), f"Threshold {threshold:g}"))
    _set_ranges(steps, guides=[0, threshold])
    finish(ax, time_label, "Gap between the fits, in standard errors")
    place_legend(ax, entries, steps.covered, title=title, columns=_legend_columns(entries))
    return ax


def log_hazard_ratio(
    table: pd.DataFrame,
    constant: Floats,
    *,
    time_label: str,
    interval_label: str,
    levels: Sequence[Hashable],
    treatment_name: str,
    until: float | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's smoothed hazard ratio on a log axis, and its `constant` one as a dashed line.

    `table` has the columns ``arm, time, estimate, lower, upper``. Its values and `constant` are
    logarithms. NaN leaves a gap.
    """
    table = table[table["time"] <= axis_end(table["time"].min(), until)]
    ax = prepare(ax)
    names, several = level_names(treatment_name, levels), len(levels) > 2
    entries, covered = [], []
    for code, value in enumerate(constant, start=1):
        own, color = _rows_of(table, arm=levels[code]), arm_color(code, colors)
        time, *logs = numbers(own, "time", "estimate", "lower", "upper")
        estimate, lower, upper = np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
        (line,) = ax.plot(time, estimate, **marked_by_arm(code, len(levels), colors))
        ax.fill_between(time, lower, upper, color=color, alpha=0.2 / len(constant) ** 0.5, lw=0)
        ax.axhline(np.exp(value), color=color, linestyle="--", linewidth=1)
        entries.append((line, names[code] if several else "Smoothed over time"))
        dense = np.linspace(time[0], time[-1], 60)
        covered += [(dense, np.interp(dense, time, x)) for x in (estimate, lower, upper)]
        covered += [(dense, np.exp(value)), (dense, 1.0)]
    key = GREY if several else arm_color(1, colors)
    entries.append((legend_patch(key), interval_label))
    entries.append((legend_line(color=key, linestyle="--", linewidth=1), "If constant"))
    ax.axhline(1, **GUIDE)
    y_range = padded(*numbers(table, "estimate", "lower", "upper"), constant, [0.0])
    low, high = np.exp(np.clip(y_range, -_LARGEST_LOG, _LARGEST_LOG))
    log_axis(ax, low, high, "y")
    if until is not None:
        ax.set_xlim(right=until)
    against = f"against {names[0]}" if several else versus(treatment_name, levels, 1)
    finish(ax, time_label, f"Hazard ratio, {against} (log scale)")
    place_legend(ax, entries, covered)
    low, high = ax.get_ylim()  # the legend may have stretched the axis
    log_axis(ax, low, high, "y")
    return ax


def weights_over_time(
    table: pd.DataFrame,
    *,
    levels: Sequence[Hashable],
    treatment_name: str,
    time_label: str,
    start: float = 0.0,
    until: float | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's mean and largest weight, with its effective number at risk underneath.

    Parameters
    ----------
    table : DataFrame
        Columns ``arm, time, at_risk, effective, mean, max``, of the stabilised weights of those
        at risk. A row's values apply from the previous time up to its own.
    start, until : float
        The times at which the axis starts and ends. By default it ends with the table.
    """
    ax = prepare(ax, (6.4, 4.7 + 0.25 * len(levels)))
    (title, names), steps = _arm_names(treatment_name, levels), Steps(ax, start, until)
    times = round_times(min(table["time"].max(), steps.until), 6, start)
    entries, counts = [], []
    for code, (level, name) in enumerate(zip(levels, names, strict=True)):
        rows = _rows_of(table, arm=level).sort_values("time")
        drawn = rows.assign(**{x: rows[x].shift(-1).fillna(rows[x]) for x in ("mean", "max")})
        steps.line(drawn, "mean", **marked_by_arm(code, len(levels), colors))
        steps.line(drawn, "max", color=arm_color(code, colors), linestyle=DASHED, linewidth=1.2)
        entries.append((_arm_key(code, len(levels), colors), name))
        time, effective = numbers(rows, "time", "effective")
        held = effective[np.maximum(np.searchsorted(time, times, side="right") - 1, 0)]
        # An arm has no count after its last row.
        count = np.where(times <= time[-1], held.round(), np.nan)
        counts.append(pd.DataFrame({"time": times, "count": count}))
    for name, style in (("Mean", "-"), ("Largest", DASHED)):
        entries.append((legend_line(color="black", linestyle=style), name))
    ax.axhline(1, **GUIDE)
    _set_ranges(steps, guides=[1])
    weights = np.concatenate([values for _, values in steps.covered])
    low, high = np.exp(padded(np.log(weights[weights > 0]), np.log([0.8, 1.25])))
    log_axis(ax, low, high, "y")
    finish(ax, time_label, "Stabilised weight (log scale)")
    draw_risk_table(ax, counts, names, "Effective number at risk")
    place_legend(ax, entries, steps.covered, _RISING[:1], title=title, columns=2)
    low, high = ax.get_ylim()  # the legend may have stretched the axis
    log_axis(ax, low, high, "y")
    return ax


def _rows_of(table: pd.DataFrame, **labels: Hashable) -> pd.DataFrame:
    """Select the rows that have these labels. A label of None selects all."""
    for column, label in labels.items():
        if label is not None:
            table = table[table[column].isin([label])]
    return table


def _arm_names(treatment_name: str, levels: Sequence[Hashable]) -> tuple[str | None, list[str]]:
    """Return a legend's title and the arms' names. A long name goes once, into the title."""
    names, bare = level_names(treatment_name, levels), level_names("", levels)
    if names == bare or max(map(len, names)) <= (40 if len(levels) <= 2 else 16):
        return None, names
    return treatment_name, bare


def _arm_key(code: int, n_arms: int, colors: Sequence[str]) -> Any:
    """Return an arm's key for the legend, for figures whose dashes show something else."""
    if n_arms <= 2:
        return legend_patch(arm_color(code, colors), alpha=1)
    return legend_line(**{**marked_by_arm(code, n_arms, colors), "markevery": None})


def _legend_columns(entries: Sequence[Any]) -> int:
    return 1 if len(entries) <= 6 else 2


def _draw_intervals(
    steps: Steps, limits: Sequence[tuple[pd.DataFrame, str]], n_arms: int, key_color: str
) -> Any:
    """Draw each line's limits in its colour, and return their key for the legend."""
    if n_arms <= _MOST_SHADED:
        for table, color in limits:
            steps.band(table, color)
        return legend_patch(key_color)
    # Each line has its bars at times of its own, so that none hides another.
    end = max(time.max(initial=steps.start) for time, _ in steps.covered)
    width = min(0.1 * len(limits), 0.8)
    for shift, (table, color) in zip(np.linspace(-width, 0, len(limits)), limits, strict=True):
        shares = (np.arange(_BARS) + 0.9 + shift) / _BARS
        steps.bars(table, steps.start + shares * (end - steps.start), color)
    return legend_line(color=key_color, marker=_ERROR_BAR, markersize=9, linestyle="")


def _mark_censored(steps: Steps, censored: pd.DataFrame, color: str) -> None:
    shown = censored[censored["time"].between(steps.start, steps.until)]
    time, estimate = numbers(shown, "time", "estimate")
    rows = np.unique(time, return_index=True)[1]
    if len(rows) > _MOST_MARKS:
        rows = rows[np.unique(slices(time[rows], _MOST_MARKS), return_index=True)[1]]
    steps.ax.plot(time[rows], estimate[rows], "|", color=color, markersize=6, markeredgewidth=0.8)


def _set_ranges(steps: Steps, *, times: Any = (), guides: Sequence[float] = ()) -> None:
    """Set both axes to show the steps, any further `times` and the horizontal `guides`.

    What other panels show on a shared axis stays in view.
    """
    ax, start = steps.ax, steps.start

    def in_use(shared: Any) -> bool:
        return any(other is not ax and other.has_data() for other in shared.get_siblings(ax))

    end = padded([start, steps.until], times, *(x for x, _ in steps.covered), margin=0.02)[1]
    if in_use(ax.get_shared_x_axes()):
        start, end = min(start, max(ax.get_xlim()[0], 0)), max(end, ax.get_xlim()[1])
    steps.covered += [(np.linspace(start, end, 20), np.full(20, guide)) for guide in guides]
    y_range = padded(*(values for _, values in steps.covered))
    if in_use(ax.get_shared_y_axes()):
        y_range = padded(y_range, ax.get_ylim(), margin=0)
    ax.set_xlim(start, end)
    ax.set_ylim(y_range)
    formatter = ax.yaxis.get_major_formatter()
    if hasattr(formatter, "set_useOffset"):
        formatter.set_useOffset(False)  # or a survival of 0.9995 reads 0.0005 + 9.99e-1


def _hide_impossible_ticks(steps: Steps) -> None:
    from wsurv.rendering.figures.probability_axis import BoundedLocator

    values = np.concatenate([values for _, values in steps.covered])
    low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=1)
    steps.ax.yaxis.set_major_locator(BoundedLocator(low, high))
