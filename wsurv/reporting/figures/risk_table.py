"""The numbers at risk, under the time axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv.reporting.figures.canvas import extent, make_room
from wsurv.reporting.figures.lettering import LITERAL, fit_text, small_size, width
from wsurv.reporting.figures.steps import numbers
from wsurv.reporting.figures.ticks import tick_label
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Annotation


def draw_risk_table(
    ax: "Axes", arms: Sequence[pd.DataFrame], levels: Sequence[str], heading: str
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

    def hide_outside(ax: "Axes") -> None:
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
        {
            float(t): f"{n:,.{decimals}f}" if np.isfinite(n) else ""
            for t, n in zip(*arm, strict=True)
        }
        for arm in columns
    ]


def _times_that_fit(
    ax: "Axes", times: Sequence[float], rows: Sequence[dict[float, str]], size: float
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
