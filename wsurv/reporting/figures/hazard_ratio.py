"""The log hazard ratio over time."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.reporting.figures.canvas import GREY, GUIDE, finish, padded, prepare
from wsurv.reporting.figures.legend import legend_line, legend_patch, place_legend
from wsurv.reporting.figures.lettering import arm_label
from wsurv.reporting.figures.line_styles import arm_color, marked_by_arm
from wsurv.reporting.figures.steps import numbers
from wsurv.reporting.labels import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def log_hazard_ratio(
    table: pd.DataFrame,
    constant: Floats,
    *,
    time_label: str,
    interval_label: str,
    levels: Sequence[Hashable],
    treatment_name: str,
    colors: Sequence[str] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each arm's smoothed log hazard ratio, and its `constant` one as a dashed line.

    `table` has the columns ``arm, time, estimate, lower, upper``. NaN leaves a gap.
    """
    ax = prepare(ax)
    names, several = [arm_label(treatment_name, level) for level in levels], len(levels) > 2
    entries, covered = [], []
    for code, value in enumerate(constant, start=1):
        own, color = table[table["arm"].isin([levels[code]])], arm_color(code, colors)
        time, estimate, lower, upper = numbers(own, "time", "estimate", "lower", "upper")
        (line,) = ax.plot(time, estimate, **marked_by_arm(code, len(levels), colors))
        ax.fill_between(time, lower, upper, color=color, alpha=0.2 / len(constant) ** 0.5, lw=0)
        ax.axhline(value, color=color, linestyle="--", linewidth=1)
        entries.append((line, names[code] if several else "Smoothed over time"))
        dense = np.linspace(time[0], time[-1], 60)
        for values in (estimate, lower, upper, np.full(len(time), value), np.zeros(len(time))):
            covered.append((dense, np.interp(dense, time, values)))
    key = GREY if several else arm_color(1, colors)
    entries.append((legend_patch(key), interval_label))
    entries.append((legend_line(color=key, linestyle="--", linewidth=1), "If constant"))
    ax.axhline(0, **GUIDE)
    ax.set_ylim(padded(*numbers(table, "estimate", "lower", "upper"), constant, [0.0]))
    versus = f"against {names[0]}" if several else f"{names[1]} vs {plain(levels[0])}"
    finish(ax, time_label, f"Log hazard ratio, {versus}")
    place_legend(ax, entries, covered)
    return ax
