"""The axes that every figure starts from, room for its labels, and its image for a document."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.notes import plain, warn
from wsurv.rendering.blocks import Picture
from wsurv.rendering.figures.lettering import LITERAL, extent, fit_text
from wsurv.rendering.figures.ticks import thin_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_DPI = 300
# While set, new figures are kept from pyplot, so that no window or notebook shows them.
_OFF_SCREEN = ContextVar("off_screen", default=False)
# Catching warnings changes the filters of the whole process, so threads take turns.
_ONE_AT_A_TIME = threading.Lock()


def _require_matplotlib() -> None:
    try:
        import matplotlib.pyplot  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Figures need matplotlib, which the extra wsurv[plot] brings. "
            "To add it now: pip install matplotlib"
        ) from error


def _for_print() -> Any:
    """Use matplotlib's default style, but keep the user's fonts, which their labels may need."""
    _require_matplotlib()
    from matplotlib import rcParams, style

    fonts: Any = rcParams.find_all(r"^font\.(family|serif|sans-serif|monospace)$")
    return style.context(["default", dict(fonts)])


def picture(draw: Callable[[], Any]) -> Picture:
    """Call `draw` off screen, and return the figure of the axes that it returns as a PNG.

    Each distinct warning of matplotlib is passed on once, as a `WsurvWarning`.
    """
    file, token = io.BytesIO(), _OFF_SCREEN.set(True)
    try:
        with _ONE_AT_A_TIME, _for_print(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            figure = draw().figure
            figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    finally:
        _OFF_SCREEN.reset(token)
    said = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    if any("Glyph" in message for message in said):
        warn(
            plain(
                "missing_glyphs",
                "The figures' font lacks some characters of the labels, which show as boxes. Set "
                'matplotlib.rcParams["font.family"] to a font that has them.',
            )
        )
    for message in dict.fromkeys(x for x in said if "Glyph" not in x):
        warn(plain("from_matplotlib", message))
    return Picture(file.getvalue(), *figure.get_size_inches())


def prepare(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    """Return the user's axes, or those of a new figure of `size` inches."""
    if ax is None:
        _require_matplotlib()
        from matplotlib import figure, pyplot

        if _OFF_SCREEN.get():
            from matplotlib.backends.backend_agg import FigureCanvasAgg

            ax = FigureCanvasAgg(figure.Figure(size, layout="constrained")).figure.subplots()
        else:
            _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def numbers(table: pd.DataFrame, *names: str) -> list[Floats]:
    """Return columns as floating-point arrays, with NaN for what is missing."""
    return [table[name].to_numpy(dtype=float, na_value=np.nan) for name in names]


def padded(*values: Any, margin: float = 0.05) -> tuple[float, float]:
    """Return a range for an axis that holds all finite values, with a margin."""
    joined = np.concatenate([np.ravel(part) for part in values]).astype(float)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    pad = margin * (high - low if high - low > 1e-9 * abs(high) else max(abs(high), 1.0))
    return float(low - pad), float(high + pad)


def finish(ax: Axes, xlabel: str, ylabel: str = "", *, note: str = "") -> None:
    """Label the axes and make room for all that is drawn around them.

    A `note` goes under the x label.
    """
    size = float(ax.xaxis.label.get_fontsize())
    # Wrapping one label shrinks the axes, which may then be too short for the other label.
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


def make_room(ax: Axes) -> None:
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


def _grid_cell(ax: Axes) -> Bbox:
    """Return the place of the axes in the user's grid, in pixels."""
    spec = ax.get_subplotspec()
    if spec is None:
        return ax.bbox
    figure: Any = ax.figure
    return spec.get_topmost_subplotspec().get_position(figure).transformed(figure.transSubfigure)


def _free_area(ax: Axes) -> Bbox:
    """Find how far labels may reach, in pixels.

    The gap between two axes side by side is for the y labels of the one on the right. The gap
    between two rows is shared by the upper one's x labels and the lower one's title.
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
