"""Right-continuous step functions, thinned to what print can show."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLICES = 2000  # equal parts of the time axis, each too narrow to see at 300 dots an inch
_LIMITS = ("lower", "upper")


def numbers(table: pd.DataFrame, *names: str) -> list[Floats]:
    """Return columns as floating-point arrays, with NaN for what is missing."""
    return [table[name].to_numpy(dtype=float, na_value=np.nan) for name in names]


def slices(time: Floats, count: int) -> Ints:
    """Tell which of `count` equal slices of their range each sorted time falls in."""
    return np.searchsorted(np.linspace(time[0], time[-1], count + 1)[1:-1], time, side="right")


def thin(time: Floats, *series: Floats) -> Ints:
    """Pick each slice's first, last, lowest and highest row, and the edges of gaps."""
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


def corners(table: pd.DataFrame, *names: str, start: float) -> list[Floats]:
    """Return the times and values at both ends of every step, from the time `start` on.

    Spelling out the corners keeps the step before a NaN, which matplotlib's
    own step styles drop.
    """
    time, *series = numbers(table, "time", *names)
    order = np.argsort(time, kind="stable")
    if early := np.count_nonzero(time < start):
        order, time = order[early - 1 :], np.maximum(time, start)
    rows = order[thin(time[order], *(values[order] for values in series))]
    return [time[rows].repeat(2)[1:], *(values[rows].repeat(2)[:-1] for values in series)]


class Steps:
    """Draws steps on one axes, and remembers the points that they cover."""

    def __init__(self, ax: "Axes", start: float) -> None:
        self.ax, self.start = ax, start
        self.covered: list[tuple[Floats, Floats]] = []

    def line(self, table: pd.DataFrame, column: str, **style: Any) -> Any:
        """Draw a column against time."""
        time, values = corners(table, column, start=self.start)
        self._cover(time, values)
        return self.ax.plot(time, values, **{"linewidth": 1.6, **style})[0]

    def band(self, table: pd.DataFrame, color: str) -> None:
        """Shade from the column ``lower`` to ``upper``."""
        time, lower, upper = corners(table, *_LIMITS, start=self.start)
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
