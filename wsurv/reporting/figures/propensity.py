"""Figures of propensity scores."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.reporting.figures.canvas import ARM_COLORS, DARK, GUIDE, finish, padded, prepare
from wsurv.reporting.figures.legend import place_legend
from wsurv.reporting.figures.lettering import arm_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000  # more are counted in hexagons


def overlap(
    scores: Floats,
    arm: Ints,
    weights: Floats,
    *,
    levels: Sequence[Hashable],
    treatment_name: str,
    sampling_weights: Floats | None = None,
    score_name: str = "Propensity score",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the scores of the treated above the axis and those of controls below it.

    Bars give the percentage of each arm before weighting, and outlines after.

    Parameters
    ----------
    scores, arm, weights : ndarray
        Each subject's propensity score, arm (0 for control, 1 for treated) and weight. One
        model must give the scores of both arms.
    levels : (control, treated)
        The labels of the arms.
    sampling_weights : ndarray, optional
        The weights of the bars.
    """
    ax = prepare(ax)
    low, high = padded(scores, margin=0.02)
    bins = int(np.clip(np.sqrt(len(scores)), 10, 40))
    edges = np.linspace(max(low, 0), min(high, 1), bins + 1)
    entries: list[tuple[Any, str]] = []
    occupied = []
    counts = np.ones(len(arm)) if sampling_weights is None else sampling_weights
    for code, sign, side in ((1, 1, "above"), (0, -1, "below")):
        own = arm == code
        before = sign * _percentages(scores[own], edges, counts[own])
        after = sign * _percentages(scores[own], edges, weights[own])
        bars = ax.stairs(before, edges, fill=True, color=ARM_COLORS[code], alpha=0.55, linewidth=0)
        outline = ax.stairs(after, edges, color="black", linewidth=1.1)
        entries.append((bars, f"{arm_label(treatment_name, levels[code])} ({side}), before"))
        occupied += [(edges.repeat(2)[1:-1], heights.repeat(2)) for heights in (before, after)]
    entries.append((outline, "After weighting"))
    ax.axhline(0, **GUIDE)
    ax.set_xlim(padded(edges, margin=0.02))
    ax.set_ylim(padded(*(heights for _, heights in occupied)))
    ax.yaxis.set_major_formatter(_unsigned)
    finish(ax, score_name, "Percentage of the arm")
    place_legend(ax, entries, occupied)
    return ax


def scores(
    control_fit: Floats,
    treated_fit: Floats,
    *,
    levels: Sequence[Hashable],
    treatment_name: str,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the scores calibrated for the treated against those calibrated for controls.

    Points far from the diagonal speak against the propensity model.

    Parameters
    ----------
    control_fit, treated_fit : ndarray
        Every subject's propensity score under each arm's fit.
    levels : (control, treated)
        The labels of the arms.
    """
    crowded = len(control_fit) > _MOST_POINTS
    ax = prepare(ax, (5.8 if crowded else 5.0, 4.8))
    limits = padded(control_fit, treated_fit)
    if crowded:
        _density(ax, control_fit, treated_fit, limits)
    else:
        alpha = 0.8 if len(control_fit) < 300 else 0.35
        ax.plot(control_fit, treated_fit, "o", color=DARK, ms=3, mew=0, alpha=alpha)
    ax.plot(limits, limits, color="black", linestyle="--", linewidth=0.9)
    ax.set_xlim(limits)
    ax.set_ylim(limits)
    control, treated = (arm_label(treatment_name, level) for level in levels)
    finish(ax, f"Propensity score fitted for {control}", f"Propensity score fitted for {treated}")
    return ax


def _percentages(scores: Floats, edges: Floats, weights: Floats) -> Floats:
    counts = np.histogram(scores, edges, weights=weights)[0]
    return 100 * counts / (counts.sum() or 1)


def _unsigned(value: float, position: float) -> str:
    return f"{abs(value):g}"


def _density(ax: "Axes", x: Floats, y: Floats, limits: tuple[float, float]) -> None:
    from matplotlib.colors import LinearSegmentedColormap, LogNorm
    from matplotlib.ticker import NullLocator

    # The palest shade is dark enough to show a single outlying subject.
    shades = LinearSegmentedColormap.from_list("subjects", ["#BBD0E6", DARK])
    cells = ax.hexbin(
        x, y, gridsize=70, extent=(*limits, *limits), mincnt=1, cmap=shades, linewidths=0.1
    )
    cells.set_norm(LogNorm(1, max(np.asarray(cells.get_array()).max(), 10)))
    bar = ax.figure.colorbar(
        cells, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label="Subjects", format="{x:,.0f}"
    )
    bar.ax.yaxis.set_minor_locator(NullLocator())
