"""Axes with one labelled row for each item, the first at the top."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wsurv._typing import Floats
from wsurv.reporting.figures.canvas import extent
from wsurv.reporting.figures.lettering import LITERAL, fit_text, small_size
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONG_NAME = 36  # characters; longer names are given two lines


def row_names(labels: Sequence[object]) -> list[str]:
    """Write index labels as text, joining the levels of a MultiIndex."""
    return [
        ", ".join(map(plain, label)) if isinstance(label, tuple) else plain(label)
        for label in labels
    ]


def rows_height(names: Sequence[str], pitch: float) -> float:
    """Return the inches that rows take: `pitch` each, or enough for names that wrap."""
    wraps = any(len(name) > _LONG_NAME for name in names)
    return len(names) * (max(pitch, 0.36) if wraps else pitch)


def row_positions(count: int) -> Floats:
    """Return the y coordinate of each row."""
    return -np.arange(count, dtype=float)


def label_rows(ax: "Axes", names: Sequence[str], room: float) -> float:
    """Name the rows within `room` points, and return the font size that their pitch allows."""
    low, high = limits = ax.get_ylim()
    pitch = extent(ax)[1] / (high - low)
    size = min(small_size(), pitch / 1.25, max(room / 13, 6))
    lines = int(np.clip(pitch / (1.25 * size), 1, 3))
    labels = [fit_text(name, room, size, lines) for name in names]
    ax.set_yticks(row_positions(len(names)), labels, fontsize=size, linespacing=1.0, **LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(limits)
    return size


def write_at_right(ax: "Axes", text: str, y: float, size: float, gap: float = 6) -> Any:
    """Write a row's text `gap` points to the right of the axes."""
    return ax.annotate(
        text,
        (1, y),
        xycoords=("axes fraction", "data"),
        xytext=(gap, 0),
        textcoords="offset points",
        va="center",
        fontsize=size,
        **LITERAL,
    )
