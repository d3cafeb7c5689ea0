"""The axes that every figure starts from, its colours, and room for its labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from wsurv._typing import Floats
from wsurv.reporting.figures.lettering import LITERAL, fit_text
from wsurv.reporting.figures.ticks import log_ticks, tick_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

LIGHT, DARK, GREY = "#E08A00", "#004488", "#555555"
# These stay apart under each kind of colour blindness. The first two also differ enough in
# lightness for greyscale; with more arms, that takes dashes or markers.
ARM_COLORS = (
    *(LIGHT, DARK, "#EE3377", "#33BBEE", "#661100"),
    *("#000000", "#7755DD", "#009988", "#8C510A", "#882255"),
)
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1.5}

_OFF_SCREEN = ContextVar("off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures away from pyplot, so that no window or notebook shows them."""
    token = _OFF_SCREEN.set(True)
    try:
        yield
    finally:
        _OFF_SCREEN.reset(token)


def prepare(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.4)) -> "Axes":
    """Return the user's axes, or those of a new figure of `size` inches."""
    if ax is None:
        try:
            from matplotlib import figure, pyplot
        except ImportError as error:
            raise ImportError(
                "Figures need matplotlib, which the extra wsurv[plot] brings. "
                "To add it now: pip install matplotlib"
            ) from error
        if _OFF_SCREEN.get():
            from matplotlib.backends.backend_agg import FigureCanvasAgg

            ax = FigureCanvasAgg(figure.Figure(size, layout="constrained")).figure.subplots()
        else:
            _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def extent(ax: "Axes") -> tuple[float, float]:
    """Return the width and height of the axes in points."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def padded(*values: Any, margin: float = 0.05) -> tuple[float, float]:
    """Return limits that hold all finite values with a margin."""
    joined = np.concatenate([np.ravel(part) for part in values]).astype(float)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    pad = margin * (high - low if high - low > 1e-9 * abs(high) else max(abs(high), 1.0))
    return float(low - pad), float(high + pad)


def log_axis(ax: "Axes", low: float, high: float) -> None:
    """Make the x axis logarithmic, with ticks in plain digits."""
    from matplotlib.ticker import NullLocator

    ax.set_xscale("log")
    ticks = log_ticks(low, high, most=7)
    ax.set_xticks(ticks, [tick_label(tick) for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlim(low, high)


def finish(ax: "Axes", xlabel: str, ylabel: str = "", *, note: str = "") -> None:
    """Label the axes and make room for all that is drawn around them.

    A `note` goes under the x label.
    """
    size = float(ax.xaxis.label.get_fontsize())
    # Wrapping a label takes room from the axes, which may then be too short for the other.
    for _ in range(3):
        before = ax.get_xlabel(), ax.get_ylabel()
        across, up = extent(ax)
        below = [fit_text(xlabel, across, size, 3), fit_text(note, across, size, 5)]
        ax.set_xlabel("\n".join(filter(None, below)), **LITERAL)
        ax.set_ylabel(fit_text(ylabel, up, size, 3), **LITERAL)
        if before == (ax.get_xlabel(), ax.get_ylabel()):
            break
        make_room(ax)
    thin_ticks(ax)


def visible_ticks(ax: "Axes") -> Floats:
    """Return the x ticks that lie within the axes."""
    ticks, (low, high) = np.asarray(ax.get_xticks()), ax.get_xlim()
    return ticks[(ticks >= low) & (ticks <= high)]


def thin_ticks(ax: "Axes") -> None:
    """Drop every other x tick until their labels stand apart."""
    while len(ticks := visible_ticks(ax)) > 2:
        labels = [label for label in ax.get_xticklabels() if label.get_position()[0] in ticks]
        boxes = [label.get_window_extent() for label in labels]
        if all(left.x1 + 3 < right.x0 for left, right in pairwise(boxes)):
            return
        anchor = np.argmin(np.abs(ticks - (ax.get_xscale() == "log")))  # keeps 0, or 1 for ratios
        kept = ticks[anchor % 2 :: 2]
        ax.set_xticks(kept, [tick_label(tick) for tick in kept])


def make_room(ax: "Axes") -> None:
    """Shrink the axes until their labels clear the neighbours and the figure's edge."""
    figure = ax.figure.figure  # the whole figure, if `ax` is in a subfigure
    engine = figure.get_layout_engine()
    if engine is not None and type(engine).__name__ != "PlaceHolderLayoutEngine":
        engine.execute(figure)
        return
    drawn, free, box = ax.get_tightbbox(for_layout_only=True), _free_area(ax), ax.bbox
    if drawn is None or ax.get_axes_locator() is not None:
        return
    excess = np.array([free.x0 - drawn.x0, free.y0 - drawn.y0, drawn.x1 - free.x1])
    left, bottom, right = np.clip(excess / [box.width, box.height, box.width], 0, [0.5, 0.7, 0.4])
    if left + bottom + right < 1e-3:
        return
    if (cell := ax.get_subplotspec()) is None:
        x, y, w, h = ax.get_position().bounds
        ax.set_position((x + left * w, y + bottom * h, (1 - left - right) * w, (1 - bottom) * h))
        return
    # Unlike a fixed position, a nested grid survives tight_layout and subplots_adjust.
    grid = cell.subgridspec(
        2,
        3,
        width_ratios=np.array([left, 1 - left - right, right]) + 1e-6,
        height_ratios=np.array([1 - bottom, bottom]) + 1e-6,
        wspace=0,
        hspace=0,
    )
    ax.set_subplotspec(grid[0, 1])


def _grid_cell(ax: "Axes") -> "Bbox":
    """Return the place of the axes in the user's grid, in pixels."""
    spec = ax.get_subplotspec()
    if spec is None:
        return ax.bbox
    figure: Any = ax.figure
    return spec.get_topmost_subplotspec().get_position(figure).transformed(figure.transSubfigure)


def _free_area(ax: "Axes") -> "Bbox":
    """Find how far labels may reach, in pixels.

    The gap between two axes belongs to the y labels of the right one. The gap
    between two rows is shared with the lower one's title.
    """
    from matplotlib.transforms import Bbox

    own, edge = _grid_cell(ax), ax.figure.dpi / 24
    left, bottom, right, top = ax.figure.bbox.padded(-edge).extents
    for other in map(_grid_cell, ax.figure.axes):
        if other.fully_overlaps(own):
            continue
        if other.y0 < own.y1 and own.y0 < other.y1:
            if other.x0 < own.x0:
                left = max(left, other.x1 + 4 * edge)
            else:
                right = min(right, own.x1 + 3 * edge)
        elif other.x0 < own.x1 and own.x0 < other.x1 and other.y0 < own.y0:
            bottom = max(bottom, other.y1 + 6 * edge)
    return Bbox.from_extents(left, bottom, right, top)
