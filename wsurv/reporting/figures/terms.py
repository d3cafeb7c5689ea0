"""The balance of each term before and after weighting."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Ints
from wsurv.reporting.figures.canvas import GUIDE, extent, finish, make_room, prepare
from wsurv.reporting.figures.legend import place_legend
from wsurv.reporting.figures.line_styles import arm_color
from wsurv.reporting.figures.rows import label_rows, row_names, row_positions, rows_height
from wsurv.reporting.figures.steps import numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIGHTEST_PITCH = 9  # points a row, at which names can still be read
_LEGEND_HEIGHT, _NOTE_HEIGHT = 50, 50  # points that these may take from the rows


def balance(
    table: pd.DataFrame,
    *,
    threshold: float = 0.1,
    most: int = 25,
    note: str = "",
    colors: Sequence[str] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each term's imbalance before and after weighting, the worst at the top.

    Parameters
    ----------
    table : DataFrame
        Absolute standardised differences ``before`` and ``after``, indexed by term.
    threshold : float
        A line is drawn here. Terms above it after weighting come first.
    most : int
        The number of terms to show; fewer if `ax` is too short for them.
        A note counts the rest and gives their largest values.
    note : str
        What else to say under the figure.
    """
    if most < 1:
        raise ValueError(f"most must be at least 1, not {most}.")
    before, after = numbers(table, "before", "after")
    order = _worst_first(before, after, threshold)
    names = row_names(table.index[order[:most]])
    if ax is not None:
        height = extent(ax)[1] - _LEGEND_HEIGHT
        if len(table) > min(most, height / _TIGHTEST_PITCH):
            most = min(most, max(int((height - _NOTE_HEIGHT) / _TIGHTEST_PITCH), 3))
    ax = prepare(ax, (7.0, 1.9 + rows_height(names, 0.2)))
    shown, hidden, names = order[:most], order[most:], names[:most]
    y, values = row_positions(len(shown)), np.array([before[shown], after[shown]])

    largest = max(values[np.isfinite(values)].max(initial=0), threshold) or 1.0
    edge = 1.15 * largest if np.isinf(values).any() else largest
    x = np.minimum(values, edge)
    ax.hlines(y, 0, np.fmax(*x), color="0.85", linewidth=0.8, zorder=1)
    entries, light, dark = [], arm_color(0, colors), arm_color(1, colors)
    for value, position, color, face, size, label in (
        (values[0], x[0], light, "white", 7, "Before weighting"),
        (values[1], x[1], dark, dark, 4.5, "After weighting"),
    ):
        for marker, rows in (("o", np.isfinite(value)), (">", np.isinf(value))):
            if marker == "o" or rows.any():
                (line,) = ax.plot(position[rows], y[rows], marker, color=color, mfc=face, ms=size)
                entries.append((line, label if marker == "o" else f"{label}: infinite"))
    entries.append((ax.axvline(threshold, linestyle="--", **GUIDE), f"Threshold {threshold:g}"))
    ax.set_xlim(-0.04 * edge, 1.05 * edge)
    ax.set_ylim(0.4 - max(len(y), 1), 0.6)

    notes = [_hidden_note(before[hidden], after[hidden])] if len(hidden) else []
    if undefined := int(np.isnan(values).any(axis=0).sum()):
        notes.append(f"Undefined values of {_terms(undefined)} have no mark.")
    notes += [note] * bool(note)
    room = 0.42 * extent(ax)[0]
    label_rows(ax, names, room)
    finish(ax, "Absolute standardised difference", note=" ".join(notes))
    occupied = [(np.fmax(*x), y - 0.4), (np.full(len(y), threshold), y - 0.4)]
    place_legend(ax, entries, occupied, ["lower right"], framed=True)
    label_rows(ax, names, room)
    make_room(ax)
    return ax


def _worst_first(before: Floats, after: Floats, threshold: float) -> Ints:
    """Rank by the imbalance that remains, and below the threshold by the larger of the two."""
    remaining = np.where(after > threshold, after, 0)
    return np.lexsort((-np.fmax(before, after), -remaining))


def _terms(count: int) -> str:
    return "1 term" if count == 1 else f"{count:,} terms"


def _hidden_note(before: Floats, after: Floats) -> str:
    first, second = np.fmax.reduce(before), np.fmax.reduce(after)
    return f"{_terms(len(before))} not shown: largest {first:.3f} before, {second:.3f} after."
