"""Estimates and their intervals, one to a row."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.reporting.figures.canvas import GUIDE, extent, finish, log_axis, padded, prepare
from wsurv.reporting.figures.lettering import width
from wsurv.reporting.figures.line_styles import arm_color
from wsurv.reporting.figures.rows import (
    label_rows,
    row_names,
    row_positions,
    rows_height,
    write_at_right,
)
from wsurv.reporting.figures.steps import numbers
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(
    table: pd.DataFrame,
    *,
    value_label: str,
    log: bool,
    reference: float | None,
    levels: Sequence[Hashable] = (),
    treatment_name: str = "arm",
    colors: Sequence[str] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a forest plot, with the numbers beside it.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate, lower, upper``, indexed by the rows' labels. An
        unbounded interval ends in an arrow. With a column ``arm``, each row takes
        that arm's colour, and its label names the comparison.
    log : bool
        Whether the axis is logarithmic, as suits ratios.
    reference : float or None
        A line is drawn at this value of no effect.
    levels : sequence
        All arms, the reference first. Needed with a column ``arm``.
    """
    names, inks = row_names(table.index), np.full(len(table), arm_color(1, colors))
    if "arm" in table:
        pairs = [f"{plain(arm)} vs {plain(levels[0])}" for arm in table["arm"]]
        value_label += f", by {plain(treatment_name)}" if treatment_name else ""
        numbered = isinstance(table.index, pd.RangeIndex)
        names = pairs if numbered else row_names(list(zip(names, pairs, strict=True)))
        inks = np.array([arm_color(list(levels).index(arm), colors) for arm in table["arm"]])
    ax = prepare(ax, (7.0, 1.0 + rows_height(names, 0.34)))
    values = np.array(numbers(table, "estimate", "lower", "upper"))
    y = row_positions(len(names))

    framed = np.append(values, [] if reference is None else [reference])
    if log:
        low, high = np.exp(np.clip(padded(np.log(framed[framed > 0]), margin=0.08), -300, 300))
        log_axis(ax, low, high)
    else:
        low, high = padded(framed, margin=0.08)
        ax.set_xlim(low, high)
    for color in dict.fromkeys(inks.tolist()):
        draw_rows(ax, values[:, inks == color], y[inks == color], color)
    if reference is not None:
        ax.axvline(reference, linestyle="--", **GUIDE)
    ax.set_ylim(0.4 - max(len(y), 1), 0.6)
    ax.spines["left"].set_visible(False)

    across, texts = extent(ax)[0], interval_texts(values)
    size = label_rows(ax, names, 0.36 * across)
    ax.tick_params(axis="y", pad=8)  # clear of an arrow at the left edge
    needed = max((width(text, size) for text in texts), default=1)
    for position, text in zip(y, texts, strict=True):
        write_at_right(ax, text, position, size * min(1, 0.38 * across / needed), gap=8)
    finish(ax, value_label)
    return ax


def draw_rows(ax: "Axes", values: Floats, y: Floats, color: str) -> None:
    (estimate, lower, upper), (low, high) = values, ax.get_xlim()
    ax.hlines(y, np.clip(lower, low, high), np.clip(upper, low, high), color=color, linewidth=1.5)
    inside = (estimate >= low) & (estimate <= high)
    ax.plot(estimate[inside], y[inside], "s", color=color, markersize=6)
    for marker, end, beyond in (("<", low, lower < low), (">", high, upper > high)):
        if beyond.any():
            ax.plot(np.full(beyond.sum(), end), y[beyond], marker, color=color, clip_on=False)


def interval_texts(values: Floats) -> list[str]:
    """Write each estimate and interval, with decimals that resolve the narrowest one."""
    bounded = values[:, np.isfinite(values).all(axis=0)]
    spans = bounded[2] - bounded[1]
    decimals = int(np.clip(1 - np.floor(np.log10(spans[spans > 0].min(initial=0.5))), 2, 6))

    def number(value: float) -> str:
        if np.isnan(value):
            return "NaN"
        in_range = value == 0 or 0.1**decimals / 20 <= abs(value) < 1e6
        text = f"{value:.{decimals}f}" if in_range else f"{value:.1e}"
        return text.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")

    return ["{} ({}, {})".format(*map(number, row)) for row in values.T]
