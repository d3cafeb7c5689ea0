"""A legend that covers no data."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wsurv.reporting.figures.canvas import extent
from wsurv.reporting.figures.lettering import LITERAL, fit_text, small_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CORNERS = ("upper right", "upper left", "lower left", "lower right")
_CLEARANCE = 0.03  # between the legend and the data, as a share of the axes


def place_legend(
    ax: "Axes",
    entries: Sequence[tuple[Any, str]],
    occupied: Sequence[tuple[Any, Any]],
    corners: Sequence[str] = CORNERS,
    *,
    title: str | None = None,
    columns: int = 1,
    framed: bool = False,
    long_lines: bool = False,
) -> None:
    """Put the legend in the first free corner, stretching the y axis if none is free.

    Parameters
    ----------
    entries : sequence of (artist, label)
    occupied : sequence of (x, y)
        Arrays of points to stay clear of, in data coordinates.
    corners : sequence of str
        The corners to try, the best first.
    framed : bool
        Whether to box the legend, so that its markers are not taken for data.
    long_lines : bool
        Whether to draw enough of each line to tell many kinds of dashes apart.
    """
    across, up = extent(ax)
    size = small_size() * (1 if min(across, 1.5 * up) > 220 else 0.8)
    room = 0.95 * across / columns - (6 if long_lines else 4) * size
    lines = 2 if up > 5 * size * math.ceil(len(entries) / columns) else 1
    # Matplotlib skips labels that start with an underscore, so they are filled in afterwards.
    legend: Any = ax.legend(
        [artist for artist, _ in entries],
        ["label"] * len(entries),
        loc="upper right",
        ncols=columns,
        fontsize=size,
        title=None if title is None else fit_text(title, columns * room, size, lines),
        title_fontsize=size,
        alignment="left",
        frameon=framed,
        fancybox=False,
        handlelength=4 if long_lines else None,
        labelspacing=0.3,
        columnspacing=1.2,
    )
    legend.set_in_layout(False)
    legend.get_title().set(**LITERAL)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=fit_text(label, room, size, lines), **LITERAL)

    box = legend.get_window_extent().transformed(ax.transAxes.inverted())
    wide, free = 1 - box.x0 + _CLEARANCE, max(box.y0 - _CLEARANCE, 0.2)
    points = np.concatenate([np.column_stack(np.broadcast_arrays(*xy)) for xy in occupied])
    points = points[np.isfinite(points).all(axis=1)].astype(float)
    x, y = (ax.transData - ax.transAxes).transform(points).T

    def stretch(corner: str) -> float:
        near = x <= wide if "left" in corner else x >= 1 - wide
        reach = np.clip(y if "upper" in corner else 1 - y, 0, 1)[near]
        return max(reach.max(initial=0) / free, 1.0)

    best = min(corners, key=stretch)
    legend.set_loc(best)
    low, high = ax.get_ylim()
    span = (high - low) * stretch(best)
    ax.set_ylim((low, low + span) if "upper" in best else (high - span, high))


def legend_line(**style: Any) -> Any:
    """Make a line that appears only in the legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def legend_patch(color: str, alpha: float = 0.2) -> Any:
    """Make a block of colour that appears only in the legend."""
    from matplotlib.patches import Patch

    return Patch(color=color, alpha=alpha, linewidth=0)
