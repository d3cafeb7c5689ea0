"""Figures with follow-up time along the x axis."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv.reporting.figures.canvas import ARM_COLORS, DARK, GREY, GUIDE, finish, padded, prepare
from wsurv.reporting.figures.legend import place_legend
from wsurv.reporting.figures.lettering import arm_label
from wsurv.reporting.figures.risk_table import draw_risk_table
from wsurv.reporting.figures.steps import Steps, numbers, slices
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHED = (0, (4, 1.5))
_MOST_MARKS = 100  # censoring marks for each arm; more would merge into a bar that hides the curve
_LONG_NAME = 40  # characters; past this the treatment is named once, above its levels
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
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each arm's survival or risk.

    Parameters
    ----------
    table : DataFrame
        Columns ``arm, time, estimate``. Each value holds until the next time.
    levels : (control, treated)
        The labels in the ``arm`` columns.
    intervals : DataFrame, optional
        Columns ``arm, time, lower, upper``, shaded. NaN leaves a gap.
    censored : DataFrame, optional
        Columns ``arm, time, estimate``, marked with ticks.
    at_risk : DataFrame, optional
        Columns ``arm, time, count``, written under the axes.
    """
    tabled = at_risk is not None and len(at_risk) > 0
    ax = prepare(ax, (6.4, 5.2 if tabled else 4.4))
    title, names = None, [arm_label(treatment_name, level) for level in levels]
    if max(map(len, names)) > _LONG_NAME:
        title, names = treatment_name, [plain(level) for level in levels]
    steps, entries, change = Steps(ax), [], 0.0
    for level, name, color, dashes in zip(levels, names, ARM_COLORS, (_DASHED, "-"), strict=True):
        rows = _rows_of(table, level)
        if rows.empty:
            raise ValueError(f"The table has no rows for the arm {level!r}.")
        line = steps.line(rows, "estimate", color=color, linestyle=dashes)
        line.set_label(name.replace("$", r"\$"))  # for users who make a legend of their own
        entries.append((line, name))
        change += np.nansum(np.diff(line.get_ydata()))
        if intervals is not None:
            steps.band(_rows_of(intervals, level), color)
        if censored is not None:
            _mark_censored(ax, _rows_of(censored, level), color)
    if intervals is not None:
        entries.append((_legend_patch(GREY), interval_label))
    if censored is not None and len(censored):
        entries.append((_legend_line(color=GREY, marker="|", linestyle=""), "Censored"))

    _set_limits(steps, times=[] if at_risk is None else at_risk["time"])
    _hide_impossible_ticks(steps)
    finish(ax, time_label, value_label)
    if at_risk is not None and tabled:
        draw_risk_table(ax, [_rows_of(at_risk, level) for level in levels], names, at_risk_label)
        finish(ax, time_label, value_label)
    place_legend(ax, entries, steps.covered, _RISING if change > 0 else _FALLING, title=title)
    return ax


def difference(
    table: pd.DataFrame,
    *,
    time_label: str,
    value_label: str,
    interval_label: str,
    intervals: pd.DataFrame | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the difference between the arms, with a line at zero.

    Parameters
    ----------
    table : DataFrame
        Columns ``time, estimate``.
    intervals : DataFrame, optional
        Columns ``time, lower, upper``, shaded. NaN leaves a gap.
    """
    ax = prepare(ax)
    steps = Steps(ax)
    line = steps.line(table, "estimate", color=DARK)
    if intervals is not None:
        steps.band(intervals, DARK)
    ax.axhline(0, **GUIDE)
    _set_limits(steps, guides=[0])
    finish(ax, time_label, value_label)
    if intervals is not None:
        place_legend(ax, [(line, "Estimate"), (_legend_patch(DARK), interval_label)], steps.covered)
    return ax


def standardized_difference(
    table: pd.DataFrame,
    *,
    names: tuple[str, str],
    treatment_name: str,
    time_label: str,
    threshold: float = 1.5,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the absolute difference between two fits of each arm's curve, in standard errors.

    Parameters
    ----------
    table : DataFrame
        Columns ``arm, time, by_se_a, by_se_b``, with the control arm's rows first.
    names : (str, str)
        What the fits a and b are called.
    threshold : float
        A dotted line is drawn at this height.
    """
    ax = prepare(ax)
    steps, entries = Steps(ax), []
    for level, color in zip(table["arm"].unique(), ARM_COLORS, strict=False):
        rows = _rows_of(table, level)
        steps.line(rows, "by_se_a", color=color)
        steps.line(rows, "by_se_b", color=color, linestyle=_DASHED, linewidth=1.2)
        entries.append((_legend_patch(color, alpha=1), arm_label(treatment_name, level)))
    for name, dashes in zip(names, ("-", _DASHED), strict=True):
        entries.append((_legend_line(color="black", linestyle=dashes), f"By the SE of {name}"))
    ax.axhline(0, **GUIDE)
    entries.append((ax.axhline(threshold, linestyle=":", **GUIDE), f"Threshold {threshold:g}"))
    _set_limits(steps, guides=[0, threshold])
    finish(ax, time_label, "Absolute standardised difference")
    place_legend(ax, entries, steps.covered)
    return ax


def _rows_of(table: pd.DataFrame, level: Hashable) -> pd.DataFrame:
    return table[table["arm"].isin([level])]


def _legend_line(**style: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def _legend_patch(color: str, alpha: float = 0.2) -> Any:
    from matplotlib.patches import Patch

    return Patch(color=color, alpha=alpha, linewidth=0)


def _mark_censored(ax: "Axes", censored: pd.DataFrame, color: str) -> None:
    time, estimate = numbers(censored, "time", "estimate")
    rows = np.unique(time, return_index=True)[1]
    if len(rows) > _MOST_MARKS:
        rows = rows[np.unique(slices(time[rows], _MOST_MARKS), return_index=True)[1]]
    ax.plot(time[rows], estimate[rows], "|", color=color, markersize=6, markeredgewidth=0.8)


def _set_limits(steps: Steps, *, times: Any = (), guides: Sequence[float] = ()) -> None:
    """Frame the steps, further `times` and the horizontal lines at `guides`.

    What other panels show on a shared axis stays in view.
    """
    ax = steps.ax

    def in_use(shared: Any) -> bool:
        return any(other is not ax and other.has_data() for other in shared.get_siblings(ax))

    end = padded([0], times, *(time for time, _ in steps.covered), margin=0.02)[1]
    if in_use(ax.get_shared_x_axes()):
        end = max(end, ax.get_xlim()[1])
    steps.covered += [(np.linspace(0, end, 20), np.full(20, guide)) for guide in guides]
    limits = padded(*(values for _, values in steps.covered))
    if in_use(ax.get_shared_y_axes()):
        limits = padded(limits, ax.get_ylim(), margin=0)
    ax.set_xlim(0, end)
    ax.set_ylim(limits)
    formatter = ax.yaxis.get_major_formatter()
    if hasattr(formatter, "set_useOffset"):
        formatter.set_useOffset(False)  # or a survival of 0.9995 reads 0.0005 + 9.99e-1


def _hide_impossible_ticks(steps: Steps) -> None:
    from wsurv.reporting.figures.probability_axis import BoundedLocator

    values = np.concatenate([values for _, values in steps.covered])
    low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=1)
    steps.ax.yaxis.set_major_locator(BoundedLocator(low, high))
