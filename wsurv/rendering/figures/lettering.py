"""The text of a figure: measuring it, wrapping it, and a legend that covers no data.

Lengths are in points.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wsurv.core.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Text properties under which "$x$" and "a_b" are drawn as typed.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
CORNERS = ("upper right", "upper left", "lower left", "lower right")
_CLEARANCE = 0.03  # between the legend and the data, as a share of the axes


def extent(ax: Axes) -> tuple[float, float]:
    """Return the width and height of the axes in points."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def small_size() -> float:
    """Return the font size of legends and tables under the current style."""
    from matplotlib.font_manager import FontProperties

    return 0.9 * FontProperties().get_size_in_points()


def width(text: str, size: float) -> float:
    """Measure the widest line of a text."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    measure = text_to_path.get_text_width_height_descent
    # Hinting at screen resolution widens text a little.
    return 1.05 * max(measure(line, font, ismath=False)[0] for line in text.split("\n"))


def fit_text(label: object, room: float, size: float, lines: int = 1) -> str:
    """Wrap a label, and cut out its middle if it still is too long.

    The end is kept because it is often all that tells two levels of a factor apart.
    """
    text = plain(label)
    needed = width(text, size)
    if needed <= room:
        return text
    characters = max(int(len(text) * room / needed), 4)
    while True:
        fitted = "\n".join(_wrap(text, characters, lines))
        if characters == 4 or width(fitted, size) <= room:
            return fitted
        characters = max(int(0.93 * characters), 4)


def _wrap(text: str, characters: int, lines: int) -> list[str]:
    kept = characters * lines - 1
    wrapped = textwrap.wrap(text, characters)
    while len(wrapped) > lines:
        head, tail = text[: (kept + 1) // 2].rstrip(), text[-(kept // 2) :].lstrip()
        if kept < len(text):
            wrapped = textwrap.wrap(head + "\N{HORIZONTAL ELLIPSIS}" + tail, characters)
        kept -= 1
    return wrapped


def write_at_right(ax: Axes, text: str, y: float, size: float, gap: float = 6) -> Any:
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


def place_legend(
    ax: Axes,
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
    ends = (0, stretch(best)) if "upper" in best else (1 - stretch(best), 1)
    if stretch(best) > 1:
        low, high = (
            (ax.transData - ax.transAxes).inverted().transform([(0, end) for end in ends])[:, 1]
        )
        ax.set_ylim(low, high)


def legend_line(**style: Any) -> Any:
    """Make a line that appears only in the legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def legend_patch(color: str, alpha: float = 0.2) -> Any:
    """Make a block of colour that appears only in the legend."""
    from matplotlib.patches import Patch

    return Patch(color=color, alpha=alpha, linewidth=0)
