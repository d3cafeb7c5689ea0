"""The forest plot of subgroups."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.reporting.figures.canvas import GUIDE, extent, finish, log_axis, padded, prepare
from wsurv.reporting.figures.estimates import draw_rows, interval_texts
from wsurv.reporting.figures.lettering import LITERAL, arm_label, fit_text, small_size, width
from wsurv.reporting.figures.line_styles import arm_color
from wsurv.reporting.figures.steps import numbers
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP, _INDENT = 10, 8  # points


@dataclass(frozen=True)
class _Line:
    """A line of the figure. `row` is that of its estimate in the table, if it has one."""

    name: str
    depth: int
    counts: str = ""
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
    colors: Sequence[str] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the `overall` effect and then that of each level, under its variable's p-value.

    Both tables have the columns ``variable, level, subjects, events, estimate, lower, upper``, and
    a run of rows for each level: one for each arm but the reference.
    """
    table = pd.concat([overall, table], ignore_index=True)
    arms = [arm_label(treatment_name, level) for level in levels]
    lines = _lines(table, pvalues, arms[1:])
    ax = prepare(ax, (8.5, 1.0 + 0.22 * (len(lines) + 1)))
    values = np.array(numbers(table, "estimate", "lower", "upper"))
    y = -np.array([at for at, line in enumerate(lines) if line.row is not None], dtype=float)
    _frame(ax, values, log)
    codes = 1 + np.arange(len(table)) % len(overall)
    for code in range(1, len(levels)):
        draw_rows(ax, values[:, codes == code], y[codes == code], arm_color(code, colors))
    ax.axvline(float(log), linestyle="--", **GUIDE)
    ax.set_ylim(0.4 - len(lines), 0.6)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)

    texts = [
        "Not estimated" if unknown else text
        for text, unknown in zip(interval_texts(values), np.isnan(values).all(axis=0), strict=True)
    ]
    _write(ax, lines, texts, interval_label)
    finish(ax, value_label + f", against {arms[0]}" * (len(levels) > 2))
    return ax


def _lines(table: pd.DataFrame, pvalues: Mapping[str, float], arms: list[str]) -> list[_Line]:
    lines, current = [], None
    for start in range(0, len(table), len(arms)):
        first = table.iloc[start]
        if start and first["variable"] != current:
            current = first["variable"]
            lines.append(_Line(plain(current), 0, pvalue=_pvalue(pvalues[current])))
        name, depth = (plain(first["level"]), 1) if start else (first["variable"], 0)
        counts = f"{first['events']:,} / {first['subjects']:,}"
        lines.append(_Line(name, depth, counts, start if len(arms) == 1 else None))
        if len(arms) > 1:
            lines += [_Line(arm, depth + 1, row=start + at) for at, arm in enumerate(arms)]
    return lines


def _pvalue(value: float) -> str:
    if np.isnan(value):
        return "No test"
    return "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def _frame(ax: "Axes", values: Floats, log: bool) -> None:
    """Frame all estimates. Intervals far wider than the others run off the axis, as arrows."""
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


def _write(ax: "Axes", lines: list[_Line], texts: list[str], interval_label: str) -> None:
    """Write the four columns of text, two on each side of the axes, under their headings."""
    across, up = extent(ax)
    size = min(small_size(), up / (len(lines) + 1) / 1.2, across / 55)
    names = [fit_text(line.name, 0.3 * across, size) for line in lines]
    columns = [
        ["Subgroup", *names],
        ["Events / subjects", *(line.counts for line in lines)],
        [interval_label, *("" if line.row is None else texts[line.row] for line in lines)],
        ["P for interaction", *(line.pvalue for line in lines)],
    ]
    depths = [0, *(line.depth for line in lines)]
    # Bold text is about an eighth wider.
    widths = [max(1.13 * width(text, size) for text in column if text) for column in columns]
    left = -(widths[0] + _INDENT * max(depths) + widths[1] + 2 * _GAP)
    for at, (depth, cells) in enumerate(zip(depths, zip(*columns, strict=True), strict=True)):
        places = (left + _INDENT * depth, -_GAP, _GAP, 2 * _GAP + widths[2])
        for column, (text, gap) in enumerate(zip(cells, places, strict=True)):
            if text:
                ax.annotate(
                    text,
                    (column // 2, 1 - at),
                    xycoords=("axes fraction", "data"),
                    xytext=(gap, 0),
                    textcoords="offset points",
                    ha="right" if column == 1 else "left",
                    va="center",
                    fontsize=size,
                    fontweight="bold" if not at or not (column or depth) else "normal",
                    annotation_clip=False,
                    **LITERAL,
                )
