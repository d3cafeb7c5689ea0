"""Figures of propensity scores."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.labels import level_names
from wsurv.rendering.figures.arms import GREY, GUIDE, arm_color
from wsurv.rendering.figures.canvas import finish, padded, prepare
from wsurv.rendering.figures.lettering import (
    extent,
    fit_text,
    legend_patch,
    place_legend,
    small_size,
    write_at_right,
)
from wsurv.rendering.figures.ticks import round_times, tick_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000  # with more subjects, their density is drawn in hexagons


def overlap(
    scores: Floats,
    arm: Ints,
    weights: Floats,
    *,
    levels: Sequence[Hashable],
    treatment_name: str,
    sampling_weights: Floats | None = None,
    score_of: int | None = None,
    fitted_for: int | None = None,
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's scores: two arms above and below the axis, more in a row each.

    Bars give the percentage of each arm before weighting, and outlines after.

    Parameters
    ----------
    scores, arm, weights : ndarray
        Each subject's propensity score, arm (its position in `levels`) and weight. One
        model must give the scores of all arms.
    levels : sequence
        The labels of the arms, the reference first.
    sampling_weights : ndarray, optional
        The weights of the bars.
    score_of : int, optional
        The arm of which the score is the probability, to be named under the axis. With two
        arms, the default is the second.
    fitted_for : int, optional
        The arm whose fit gave the scores, if each arm has its own.
    """
    ax = prepare(ax, (6.4, max(4.4, 1.4 + 0.75 * len(levels))))
    low, high = padded(scores, margin=0.02)
    bins = int(np.clip(np.sqrt(len(scores)), 10, 40))
    edges = np.linspace(max(low, 0), min(high, 1), bins + 1)
    counts = np.ones(len(arm)) if sampling_weights is None else sampling_weights
    percentages = np.array(  # by arm, before and after weighting, bin
        [
            [_percentages(scores[arm == code], edges, by[arm == code]) for by in (counts, weights)]
            for code in range(len(levels))
        ]
    )
    names, score_name = level_names(treatment_name, levels), "Propensity score"
    if score_of is not None or len(levels) == 2:
        score_name += f": probability of {names[1 if score_of is None else score_of]}"
    if fitted_for is not None:
        score_name += f" (from the model that weights {names[fitted_for]})"
    ax.set_xlim(padded(edges, margin=0.02))
    draw = _mirrored if len(levels) == 2 else _in_rows
    draw(ax, edges, percentages, names, colors, score_name)
    return ax


def _histogram(ax: Axes, edges: Floats, heights: Floats, color: str, floor: float = 0) -> Any:
    """Draw an arm before and after weighting, and return its bars and outline."""
    before, after = floor + heights
    bars = ax.stairs(before, edges, baseline=floor, fill=True, color=color, alpha=0.55, linewidth=0)
    return bars, ax.stairs(after, edges, baseline=floor, color="black", linewidth=1.1)


def _mirrored(
    ax: Axes,
    edges: Floats,
    percentages: Floats,
    names: Sequence[str],
    colors: Sequence[str],
    xlabel: str,
) -> None:
    entries, occupied = [], []
    for code, sign, side in ((1, 1, "above"), (0, -1, "below")):
        heights = sign * percentages[code]
        bars, outline = _histogram(ax, edges, heights, arm_color(code, colors))
        entries.append((bars, f"{names[code]} ({side}), before"))
        occupied += [(edges.repeat(2)[1:-1], part.repeat(2)) for part in heights]
    ax.axhline(0, **GUIDE)
    ax.set_ylim(padded(*(heights for _, heights in occupied)))
    ax.yaxis.set_major_formatter(_unsigned)
    finish(ax, xlabel, "Percentage of the arm")
    place_legend(ax, [*entries, (outline, "After weighting")], occupied)


def _in_rows(
    ax: Axes,
    edges: Floats,
    percentages: Floats,
    names: Sequence[str],
    colors: Sequence[str],
    xlabel: str,
) -> None:
    """Give each arm a row, all on one scale, with the reference at the top."""
    pitch = 1.15 * percentages.max()
    floors = -pitch * np.arange(len(names))
    for code, floor in enumerate(floors):
        _, outline = _histogram(ax, edges, percentages[code], arm_color(code, colors), floor)
        ax.axhline(floor, **GUIDE)
    ax.set_ylim(floors[-1], pitch)
    marks = round_times(0.7 * pitch, most=2)
    ticks = np.add.outer(floors, marks).ravel()
    ax.set_yticks(ticks, [tick_label(mark) for mark in marks] * len(names), fontsize=small_size())
    room = 0.28 * extent(ax)[0]
    for name, floor in zip(names, floors, strict=True):
        write_at_right(ax, fit_text(name, room, small_size(), 3), floor + pitch / 2, small_size())
    finish(ax, xlabel, "Percentage of the arm")
    entries = [(legend_patch(GREY, alpha=0.55), "Before weighting"), (outline, "After weighting")]
    place_legend(ax, entries, [(edges, pitch)], ["upper left"], columns=2)


def scores(
    first_fit: Floats,
    second_fit: Floats,
    *,
    levels: Sequence[Hashable],
    treatment_name: str,
    pair: tuple[int, int] = (0, 1),
    noun: str = "Subjects",
    colors: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the scores calibrated for one arm against those calibrated for another.

    Points far from the diagonal speak against the propensity model.

    Parameters
    ----------
    first_fit, second_fit : ndarray
        Every subject's probability of the second arm of `pair` rather than the first,
        under each of these arms' fits. The first goes on the x axis.
    levels : sequence
        The labels of all arms.
    pair : (int, int)
        The positions of the two arms in `levels`.
    """
    crowded = len(first_fit) > _MOST_POINTS
    ax = prepare(ax, (5.8 if crowded else 5.0, 4.8))
    ends = padded(first_fit, second_fit)
    if crowded:
        _density(ax, first_fit, second_fit, ends, arm_color(1, colors), noun)
    else:
        alpha = 0.8 if len(first_fit) < 300 else 0.35
        ax.plot(first_fit, second_fit, "o", color=arm_color(1, colors), ms=3, mew=0, alpha=alpha)
    ax.plot(ends, ends, color="black", linestyle="--", linewidth=0.9)
    ax.set_xlim(ends)
    ax.set_ylim(ends)
    first, second = (level_names(treatment_name, levels)[code] for code in pair)
    if len(levels) == 2:
        x, y = (f"Propensity score fitted for {arm}" for arm in (first, second))
    else:
        first, second = (level_names("", levels)[code] for code in pair)
        x, y = (f"Probability of {second} vs {first}, fitted for {arm}" for arm in (first, second))
    finish(ax, x, y)
    return ax


def _percentages(scores: Floats, edges: Floats, weights: Floats) -> Floats:
    counts = np.histogram(scores, edges, weights=weights)[0]
    return 100 * counts / (counts.sum() or 1)


def _unsigned(value: float, position: float) -> str:
    return f"{abs(value):g}"


def _density(
    ax: Axes, x: Floats, y: Floats, ends: tuple[float, float], color: str, noun: str
) -> None:
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgb
    from matplotlib.ticker import NullLocator

    # The palest shade is dark enough to show a single outlying subject.
    pale = 0.73 + 0.27 * np.array(to_rgb(color))
    shades = LinearSegmentedColormap.from_list("subjects", [tuple(pale), to_rgb(color)])
    cells = ax.hexbin(
        x, y, gridsize=70, extent=(*ends, *ends), mincnt=1, cmap=shades, linewidths=0.1
    )
    cells.set_norm(LogNorm(1, max(np.asarray(cells.get_array()).max(), 10)))
    bar = ax.figure.colorbar(
        cells, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=noun, format="{x:,.0f}"
    )
    bar.ax.yaxis.set_minor_locator(NullLocator())
