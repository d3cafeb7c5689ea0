"""Figures with one labelled row for each item: forest plots and the balance plot."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Ints
from wsurv.core.labels import level_names, plain
from wsurv.rendering.figures.arms import GUIDE, arm_color, versus
from wsurv.rendering.figures.canvas import finish, make_room, numbers, padded, prepare
from wsurv.rendering.figures.lettering import (
    LITERAL,
    extent,
    fit_text,
    place_legend,
    small_size,
    width,
    write_at_right,
)
from wsurv.rendering.figures.ticks import log_axis
from wsurv.rendering.formats import fixed, intervals, pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP, _INDENT = 10, 8  # points
# The columns of text take at most this share of the width that the axes had without them.
_TEXT_SHARE = 0.84
_MARK = "\N{DAGGER}"
_MEASURES = {
    "relative": "Relative difference in means (over the weighted SD, unlike the SMD)",
    "smd": "Absolute standardised mean difference (SMD)",
}
_TIGHTEST_PITCH = 9  # the least height of a row, in points, at which names can be read
_LEGEND_HEIGHT, _NOTE_HEIGHT = 50, 50  # points kept free for the legend and the note
_LONG_NAME = 32  # characters; longer names are given two lines


def forest(
    table: pd.DataFrame,
    *,
    value_label: str,
    log: bool = True,
    levels: Sequence[Hashable] = (),
    treatment_name: str = "arm",
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot of ratios, or without `log` of differences, with the numbers beside it.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate, lower, upper``, indexed by the rows' labels. An
        unbounded interval ends in an arrow. With a column ``arm``, each row takes
        that arm's colour, and its label names the comparison.
    levels : sequence
        All arms, the reference first. Needed with a column ``arm``.
    """
    names, inks = _row_names(table.index), np.full(len(table), arm_color(1, colors))
    if "arm" in table:
        codes = [list(levels).index(arm) for arm in table["arm"]]
        pairs = [versus("", levels, code) for code in codes]
        if level_names(treatment_name, levels) != level_names("", levels):
            value_label += f", by {plain(treatment_name)}"
        numbered = isinstance(table.index, pd.RangeIndex)
        names = pairs if numbered else _row_names(list(zip(names, pairs, strict=True)))
        inks = np.array([arm_color(code, colors) for code in codes])
    ax = prepare(ax, (7.0, 1.0 + _rows_height(names, 0.34)))
    values = np.array(numbers(table, "estimate", "lower", "upper"))
    y = _row_positions(len(names))

    if log:
        ends = padded(np.log(values[values > 0]), [0.0], margin=0.08)
        log_axis(ax, *np.exp(np.clip(ends, -300, 300)))
    else:
        ax.set_xlim(*padded(values.ravel(), [0.0], margin=0.08))
    for color in dict.fromkeys(inks.tolist()):
        _draw_rows(ax, values[:, inks == color], y[inks == color], color)
    ax.axvline(float(log), linestyle="--", **GUIDE)
    ax.set_ylim(0.4 - max(len(y), 1), 0.6)
    ax.spines["left"].set_visible(False)

    across, texts = extent(ax)[0], intervals(table, 2 if log else 1)
    size = _label_rows(ax, names, 0.36 * across)
    ax.tick_params(axis="y", pad=8)  # clear of an arrow at the left edge
    needed = max((width(text, size) for text in texts), default=1)
    for position, text in zip(y, texts, strict=True):
        write_at_right(ax, text, position, size * min(1, 0.38 * across / needed), gap=8)
    finish(ax, value_label)
    return ax


def _draw_rows(ax: Axes, values: Floats, y: Floats, color: str) -> None:
    (estimate, lower, upper), (low, high) = values, ax.get_xlim()
    ax.hlines(y, np.clip(lower, low, high), np.clip(upper, low, high), color=color, linewidth=1.5)
    inside = (estimate >= low) & (estimate <= high)
    ax.plot(estimate[inside], y[inside], "s", color=color, markersize=6)
    for marker, end, beyond in (("<", low, lower < low), (">", high, upper > high)):
        if beyond.any():
            ax.plot(np.full(beyond.sum(), end), y[beyond], marker, color=color, clip_on=False)


@dataclass(frozen=True)
class _Line:
    """A line of the figure. `row` is that of its estimate in the table, if it has one."""

    name: str
    depth: int
    counts: Sequence[str] = ()
    row: int | None = None
    pvalue: str = ""


def subgroups(
    overall: pd.DataFrame,
    table: pd.DataFrame,
    pvalues: Mapping[str, float],
    *,
    value_label: str,
    interval_label: str,
    log: bool,
    levels: Sequence[Hashable],
    treatment_name: str,
    mark_note: str,
    copies: str | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the `overall` effect and then that of each level, under its variable's p-value.

    Parameters
    ----------
    overall, table : DataFrame
        Columns ``variable, level, marked, estimate, lower, upper``, and the counts ``subjects_0,
        events_0, subjects_1`` and so on, by position in `levels`. Each level has a row for each
        arm but the reference, and gets a dagger if it is ``marked``.
    mark_note : str
        What the dagger means. It is written under the axis if any level has one.
    copies : str, optional
        What the subjects are, if they are copies of people.
    """
    table = pd.concat([overall, table], ignore_index=True)
    arms = level_names(treatment_name, levels)
    lines = _lines(table, pvalues, arms)
    headings = [f"Events / {copies or 'subjects'}"]
    if len(arms) == 2:
        counts = f"events /\n{copies}" if copies else "events / n"
        headings = [f"{textwrap.fill(arm, 12, break_long_words=False)}\n{counts}" for arm in arms]
    ax = prepare(ax, (6.7 + 0.5 * len(headings), 1.2 + 0.22 * (len(lines) + 1)))
    values = np.array(numbers(table, "estimate", "lower", "upper"))
    y = -np.array([at for at, line in enumerate(lines) if line.row is not None], dtype=float)
    _frame(ax, values, log)
    codes = 1 + np.arange(len(table)) % len(overall)
    for code in range(1, len(levels)):
        _draw_rows(ax, values[:, codes == code], y[codes == code], arm_color(code, colors))
    ax.axvline(float(log), linestyle="--", **GUIDE)
    ax.set_ylim(0.4 - len(lines), 0.6)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)

    known = ~np.isnan(values).all(axis=0)
    texts = np.where(known, intervals(table, 2 if log else 1), "Not estimated").tolist()
    _write_columns(ax, lines, texts, [*headings, interval_label])
    if len(levels) > 2:
        value_label += f", against {arms[0]}"
    finish(ax, value_label)
    if table["marked"].any():
        place: Any = ("figure fraction", ax.xaxis.label)
        ax.annotate(
            f"{_MARK} {mark_note}", (0.01, -0.2), xycoords=place, va="top", size=0.85 * small_size()
        )
        make_room(ax)
    return ax


def _lines(table: pd.DataFrame, pvalues: Mapping[str, float], arms: list[str]) -> list[_Line]:
    """Lay out the lines. Two arms' counts stand side by side; more arms get a line each."""
    lines, current = [], None
    for start in range(0, len(table), len(arms) - 1):
        first = table.iloc[start]
        if start and first["variable"] != current:
            current = first["variable"]
            test = "No test" if np.isnan(pvalues[current]) else pvalue(pvalues[current])
            lines.append(_Line(plain(current), 0, pvalue=test))
        name, depth = (plain(first["level"]), 1) if start else (first["variable"], 0)
        if first["marked"]:
            name += f" {_MARK}"
        counts = [
            f"{fixed(first[f'events_{x}'])} / {fixed(first[f'subjects_{x}'])}"
            for x in range(len(arms))
        ]
        if len(arms) == 2:
            lines.append(_Line(name, depth, counts, start))
            continue
        lines.append(_Line(name, depth))
        for code, (arm, own) in enumerate(zip(arms, counts, strict=True)):
            lines.append(_Line(arm, depth + 1, [own], start + code - 1 if code else None))
    return lines


def _frame(ax: Axes, values: Floats, log: bool) -> None:
    """Set the x axis to show all estimates. Unusually wide intervals run off it, as arrows."""
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, lower, upper = np.log(values) if log else values
        spans = upper - lower
    usual = np.isfinite(spans)
    if usual.any():
        usual &= spans <= 4 * np.median(spans[usual])
    low, high = padded(estimate, lower[usual], upper[usual], [0.0], margin=0.08)
    if log:
        log_axis(ax, *np.exp(np.clip([low, high], -300, 300)))
    else:
        ax.set_xlim(low, high)


def _write_columns(ax: Axes, lines: list[_Line], texts: list[str], headings: list[str]) -> None:
    """Write names and counts left of the axes, and estimates and p-values right of them.

    `headings` are those of the columns of counts, and then that of the estimates.
    """
    across, up = extent(ax)
    size = min(small_size(), up / (len(lines) + 1) / 1.2, across / 45)
    columns = [["Subgroup", *(fit_text(line.name, 0.3 * across, size) for line in lines)]]
    for at, heading in enumerate(headings[:-1]):
        columns.append([heading, *(line.counts[at] if line.counts else "" for line in lines)])
    columns.append([headings[-1], *("" if x.row is None else texts[x.row] for x in lines)])
    columns.append(["P for\ninteraction", *(line.pvalue for line in lines)])
    depths = [0, *(line.depth for line in lines)]
    # Bold text is about an eighth wider.
    needs = np.array([max(1.1 * width(x, size) for x in column if x) for column in columns])
    shrink = min(1, _TEXT_SHARE * across / needs.sum())
    size, widths = size * shrink, _GAP + needs * shrink
    widths[0] += _INDENT * max(depths)
    n_left = len(columns) - 2
    # Each column's position, in points from the edge of the axes. Counts are aligned by their right
    # ends, and the other columns by their left ends.
    edges = np.cumsum(widths[:n_left]) - sum(widths[:n_left]) - _GAP
    places = [-sum(widths[:n_left]), *edges[1:], _GAP, _GAP + widths[-2]]
    for column, (cells, place) in enumerate(zip(columns, places, strict=True)):
        for at, (text, depth) in enumerate(zip(cells, depths, strict=True)):
            if text:
                ax.annotate(
                    text,
                    (int(column >= n_left), 1 - at if at else 0.6),
                    xycoords=("axes fraction", "data"),
                    xytext=(place if column else place + _INDENT * depth, 0),
                    textcoords="offset points",
                    ha="right" if 0 < column < n_left else "left",
                    va="center" if at else "bottom",
                    fontsize=size,
                    fontweight="bold" if not at or not (column or depth) else "normal",
                    annotation_clip=False,
                    **LITERAL,
                )


def balance(
    table: pd.DataFrame,
    *,
    measure: str = "relative",
    threshold: float = 0.1,
    most: int = 25,
    first: int = 0,
    note: str = "",
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw each term's imbalance before and after weighting, the worst at the top.

    Parameters
    ----------
    table : DataFrame
        Absolute standardised differences ``before`` and ``after``, indexed by term.
    measure : {"relative", "smd"}
        Which difference the table has: that of ``balance()``, or that of ``balance_table()``.
    threshold : float
        A line is drawn here. Terms above it after weighting come first.
    most : int
        The number of terms to show; fewer if `ax` is too short for them.
        A note counts the rest and gives their largest values.
    first : int
        The number of the table's first rows that stay at the top, however well balanced.
    note : str
        What else to say under the figure.
    """
    before, after = numbers(table, "before", "after")
    order = _worst_first(before, after, threshold)
    order = np.append(np.arange(first), order[order >= first])
    names = _row_names(table.index[order[:most]])
    if ax is not None:
        height = extent(ax)[1] - _LEGEND_HEIGHT
        if len(table) > min(most, height / _TIGHTEST_PITCH):
            most = min(most, max(int((height - _NOTE_HEIGHT) / _TIGHTEST_PITCH), 3))
    ax = prepare(ax, (7.0, 1.9 + _rows_height(names, 0.2)))
    shown, hidden, names = order[:most], order[most:], names[:most]
    y, values = _row_positions(len(shown)), np.array([before[shown], after[shown]])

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
    room = 0.42 * extent(ax)[0]
    _label_rows(ax, names, room)
    finish(ax, _MEASURES[measure], note=" ".join([*notes, note]).strip())
    occupied = [(np.fmax(*x), y - 0.4), (np.full(len(y), threshold), y - 0.4)]
    place_legend(ax, entries, occupied, ["lower right"], framed=True)
    _label_rows(ax, names, room)
    make_room(ax)
    return ax


def _worst_first(before: Floats, after: Floats, threshold: float) -> Ints:
    """Put the terms above `threshold` after weighting first, then the rest by their worst value."""
    remaining = np.where(after > threshold, after, 0)
    return np.lexsort((-np.fmax(before, after), -remaining))


def _terms(count: int) -> str:
    return "1 term" if count == 1 else f"{count:,} terms"


def _hidden_note(before: Floats, after: Floats) -> str:
    first, second = np.fmax.reduce(before), np.fmax.reduce(after)
    return f"{_terms(len(before))} not shown: largest {first:.3f} before, {second:.3f} after."


def _row_names(labels: Sequence[object]) -> list[str]:
    """Write index labels as text, joining the levels of a MultiIndex."""
    return [
        ", ".join(map(plain, label)) if isinstance(label, tuple) else plain(label)
        for label in labels
    ]


def _rows_height(names: Sequence[str], pitch: float) -> float:
    """Return the inches that rows take: `pitch` each, or enough for names that wrap."""
    wraps = any(len(name) > _LONG_NAME for name in names)
    return len(names) * (max(pitch, 0.36) if wraps else pitch)


def _row_positions(count: int) -> Floats:
    """Return the y coordinate of each row."""
    return -np.arange(count, dtype=float)


def _label_rows(ax: Axes, names: Sequence[str], room: float) -> float:
    """Write the rows' names in a width of `room` points, and return the font size used."""
    low, high = ends = ax.get_ylim()
    pitch = extent(ax)[1] / (high - low)
    size = min(small_size(), pitch / 1.25, max(room / 13, 6))
    lines = int(np.clip(pitch / (1.25 * size), 1, 3))
    labels = [fit_text(name, room, size, lines) for name in names]
    ax.set_yticks(_row_positions(len(names)), labels, fontsize=size, linespacing=1.0, **LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(ends)
    return size
