"""Round positions along an axis, and their labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from wsurv._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def round_times(end: float, most: int = 6, start: float = 0.0) -> Floats:
    """Choose at most `most` evenly spaced round times, from `start` up to `end`.

    Examples
    --------
    >>> round_times(365).tolist()
    [0.0, 100.0, 200.0, 300.0]
    >>> round_times(97, start=62.5).tolist()
    [70.0, 80.0, 90.0]
    """
    if most < 2 or not start < end < math.inf:
        return np.array([float(start)])

    def multiples(digits: int, power: int) -> range:
        step = digits * 10.0**power
        first, last = math.ceil(start / step * (1 - 1e-12)), math.floor(end / step * (1 + 1e-12))
        return range(first * digits, last * digits + 1, digits)

    exponent = math.floor(math.log10((end - start) / most))
    # Each step is digits * 10**power. Steps of 25 are round; steps of 2.5 are not.
    steps = [(1, exponent), (2, exponent), (25, exponent - 1), (5, exponent), (1, exponent + 1)]
    for digits, power in steps:
        chosen: Sequence[int] = multiples(digits, power)
        if len(chosen) <= most and (digits != 25 or power >= 0):
            break
    if len(chosen) < 2:  # every step gave too many times or just one: take the two ends
        finest, power = multiples(1, exponent), exponent
        chosen = [finest[0], finest[-1]]
    # Reading decimal text gives 0.3 where multiplying would give 0.30000000000000004.
    return np.clip([float(f"{multiple}e{power}") for multiple in chosen], start, end)


def log_ticks(low: float, high: float, most: int) -> Floats:
    """Choose about `most` round values between the two positive ends of a log axis."""
    from matplotlib.ticker import MaxNLocator

    if high / low < 4:
        ticks = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))
        return ticks[(ticks >= low) & (ticks <= high)]
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ([1, 2, 3, 5], [1, 2, 5], [1, 3], [1]):
        ticks = np.outer(10.0**powers, digits).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) <= most:
            return ticks
    return ticks[np.log10(ticks).round() % math.ceil(len(ticks) / most) == 0]


def tick_label(value: float) -> str:
    """Write a tick's value in plain digits unless that takes too many."""
    if 1e-5 <= abs(value) < 1e7:
        return np.format_float_positional(value, precision=7, fractional=False, trim="-")
    return f"{value:g}"


def log_axis(ax: Axes, low: float, high: float, which: str = "x") -> None:
    """Make the x or the y axis logarithmic, with ticks in plain digits."""
    axis, ticks = getattr(ax, f"{which}axis"), log_ticks(low, high, most=7)
    ax.set(**{f"{which}scale": "log"})
    axis.set_ticks(ticks, [tick_label(tick) for tick in ticks])
    axis.set_ticks([], minor=True)
    ax.set(**{f"{which}lim": (low, high)})


def _visible_ticks(ax: Axes) -> Floats:
    """Return the x ticks that lie within the axes."""
    ticks, (low, high) = np.asarray(ax.get_xticks()), ax.get_xlim()
    return ticks[(ticks >= low) & (ticks <= high)]


def thin_ticks(ax: Axes) -> None:
    """Drop every other x tick until their labels stand apart."""
    while len(ticks := _visible_ticks(ax)) > 2:
        labels = [label for label in ax.get_xticklabels() if label.get_position()[0] in ticks]
        boxes = [label.get_window_extent() for label in labels]
        if all(left.x1 + 3 < right.x0 for left, right in pairwise(boxes)):
            return
        anchor = np.argmin(np.abs(ticks - (ax.get_xscale() == "log")))  # keeps 0, or 1 for ratios
        kept = ticks[anchor % 2 :: 2]
        ax.set_xticks(kept, [tick_label(tick) for tick in kept])
