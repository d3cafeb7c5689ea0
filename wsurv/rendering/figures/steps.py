"""The parts of a figure of curves: step functions, and the numbers at risk under them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Ints
from wsurv.core.labels import plain
from wsurv.exceptions import DataError
from wsurv.rendering.figures.canvas import make_room, numbers
from wsurv.rendering.figures.lettering import LITERAL, extent, fit_text, small_size, width
from wsurv.rendering.figures.ticks import tick_label
from wsurv.rendering.formats import fixed
from wsurv.rendering.table import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Annotation

_SLICES = 2000  # equal parts of the time axis, each too narrow to see at 300 dots an inch
_LIMITS = ("lower", "upper")


def slices(time: Floats, count: int) -> Ints:
    """Tell which of `count` equal slices of their range each sorted time falls in."""
    return np.searchsorted(np.linspace(time[0], time[-1], count + 1)[1:-1], time, side="right")


def thin(time: Floats, *series: Floats) -> Ints:
    """Choose the rows needed to draw a long curve with no visible change.

    These are the first, last, lowest and highest row of each slice of time, and the edges of gaps.
    """
    if len(time) <= 2 * _SLICES:
        return np.arange(len(time))
    starts = np.flatnonzero(np.diff(slices(time, _SLICES), prepend=-1))
    ends = np.append(starts[1:], len(time))
    kept = [starts, ends - 1]
    for values in series:
        kept.append(np.flatnonzero(np.diff(np.isfinite(values))) + 1)
        for extreme in (np.fmin, np.fmax):
            hits = np.flatnonzero(values == extreme.reduceat(values, starts).repeat(ends - starts))
            kept.append(hits[np.searchsorted(hits, starts[starts <= hits.max(initial=-1)])])
    return np.unique(np.concatenate(kept))


def corners(table: pd.DataFrame, *names: str, start: float, until: float) -> list[Floats]:
    """Return the times and values at both ends of every step, from `start` up to `until`.

    Spelling out the corners keeps the step before a NaN, which matplotlib's
    own step styles drop.
    """
    time, *series = numbers(table, "time", *names)
    order = np.argsort(time, kind="stable")
    if early := np.count_nonzero(time < start):
        order, time = order[early - 1 :], np.maximum(time, start)
    if late := np.count_nonzero(time > until):
        # The step that holds at `until` is drawn up to it.
        kept = order[: len(order) - late]
        order = np.append(kept, order[len(kept)]) if len(kept) else kept
        time, series = np.minimum(time, until), [values.copy() for values in series]
        for values in series:
            values[order[-1:]] = values[kept[-1:]]
    rows = order[thin(time[order], *(values[order] for values in series))]
    return [time[rows].repeat(2)[1:], *(values[rows].repeat(2)[:-1] for values in series)]


def axis_end(start: float, until: Any) -> float:
    """Return the time at which a figure ends, or infinity if `until` is None."""
    if until is None:
        return math.inf
    if not is_number(until) or not until > start:
        message = f"until={until!r} must be a time after {start:g}, where the axis starts."
        raise DataError(message).coded("bad_option")
    return float(until)


class Steps:
    """Draws step functions, and keeps the points that they cover so that a legend avoids them."""

    def __init__(self, ax: Axes, start: float, until: float | None) -> None:
        self.ax, self.start, self.until = ax, start, axis_end(start, until)
        self.covered: list[tuple[Floats, Floats]] = []

    def line(self, table: pd.DataFrame, column: str, **style: Any) -> Any:
        """Draw a column against time."""
        time, values = corners(table, column, start=self.start, until=self.until)
        self._cover(time, values)
        return self.ax.plot(time, values, **{"linewidth": 1.6, **style})[0]

    def band(self, table: pd.DataFrame, color: str) -> None:
        """Shade from the column ``lower`` to ``upper``."""
        time, lower, upper = corners(table, *_LIMITS, start=self.start, until=self.until)
        self._cover(time, lower)
        self._cover(time, upper)
        self.ax.fill_between(time, lower, upper, color=color, alpha=0.2, linewidth=0)

    def bars(self, table: pd.DataFrame, at: Floats, color: str) -> None:
        """Draw a bar from the column ``lower`` to ``upper`` at each of the times `at`."""
        time, lower, upper = numbers(table.sort_values("time", kind="stable"), "time", *_LIMITS)
        at = at[(at >= time.min(initial=np.inf)) & (at <= time.max(initial=-np.inf))]
        rows = np.searchsorted(time, at, side="right") - 1
        self.ax.vlines(at, lower[rows], upper[rows], color=color, linewidth=1)
        for limit in (lower[rows], upper[rows]):
            self.ax.plot(at, limit, "_", color=color, markersize=4)
            self.covered.append((at, limit))

    def _cover(self, time: Floats, values: Floats) -> None:
        if len(time):
            # Add points along the steps, so that a legend also avoids a long flat one.
            grid = np.linspace(time[0], time[-1], 100)
            between = values[np.searchsorted(time, grid, side="right") - 1]
            self.covered.append((np.append(time, grid), np.append(values, between)))


def draw_risk_table(
    ax: Axes, arms: Sequence[pd.DataFrame], levels: Sequence[str], heading: str
) -> None:
    """Write each arm's counts under x ticks at their times.

    Times whose columns would run into the one before are left out.
    """
    rows = _format_counts(arms)
    times = sorted({time for row in rows for time in row})
    across = extent(ax)[0]
    size = small_size() * (1 if across > 220 else 0.8)
    pitch = 1.4 * size
    # A count at the very start of the axis sticks out to its left.
    overhang = max(width(row.get(times[0], ""), size) for row in rows) / 2
    # Short names stand left of their counts; long ones take a line above them.
    beside = (
        max(width(level, size) for level in levels) <= (0.2 if len(arms) <= 2 else 0.35) * across
    )

    def write(text: str, x: float, coords: str, line: int, shift: float = 0, **style: Any) -> Any:
        return ax.annotate(
            text,
            (x, 0),
            xycoords=(coords, ax.xaxis.label),
            xytext=(shift, -2 - pitch * line),
            textcoords="offset points",
            annotation_clip=False,
            va="baseline",
            fontsize=size,
            **LITERAL,
            **style,
        )

    write(fit_text(heading, 0.9 * across, size), 0, "axes fraction", 1, -overhang, weight="bold")
    cells: list[Annotation] = []
    for arm, (level, row) in enumerate(zip(levels, rows, strict=True)):
        line = 2 + arm if beside else 3 + 2 * arm
        if beside:
            write(level, 0, "axes fraction", line, -overhang - size, ha="right")
        else:
            write(fit_text(level, 0.9 * across, size), 0, "axes fraction", line - 1, -overhang)
        cells += [write(text, time, "data", line, ha="center") for time, text in row.items()]
    make_room(ax)

    kept = _times_that_fit(ax, times, rows, size)
    ax.set_xticks(kept, [_time_label(time) for time in kept])
    for cell in cells:
        if cell.xy[0] not in kept:
            cell.remove()

    def hide_outside(ax: Axes) -> None:
        low, high = sorted(ax.get_xlim())
        for cell in cells:
            cell.set_visible(low <= cell.xy[0] <= high)

    ax.callbacks.connect("xlim_changed", hide_outside)


def _time_label(time: float) -> str:
    return tick_label(float(plain(time)))


def _format_counts(arms: Sequence[pd.DataFrame]) -> list[dict[float, str]]:
    """Map each arm's times to its counts, with a decimal only for small weighted ones."""
    columns = [numbers(arm, "time", "count") for arm in arms]
    counts = np.nan_to_num(np.concatenate([count for _, count in columns]))
    decimals = 0 if (counts == counts.round()).all() or counts.max() >= 1000 else 1
    return [
        {float(t): fixed(n, decimals) if np.isfinite(n) else "" for t, n in zip(*arm, strict=True)}
        for arm in columns
    ]


def _times_that_fit(
    ax: Axes, times: Sequence[float], rows: Sequence[dict[float, str]], size: float
) -> list[float]:
    """Keep times a constant distance apart, set by the widest count or tick label."""
    low, high = ax.get_xlim()
    count = max((text for row in rows for text in row.values()), key=len)
    label = max(map(_time_label, times), key=len)
    gap = max(width(count, size), width(label, small_size() / 0.9)) + size / 2
    kept = [times[0]]
    for time in times[1:]:
        if (time - kept[-1]) / (high - low) * extent(ax)[0] >= gap:
            kept.append(time)
    return kept
