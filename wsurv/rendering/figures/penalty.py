"""Cross-validated loss along the penalty path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.rendering.figures.arms import arm_color
from wsurv.rendering.figures.canvas import finish, make_room, numbers, padded, prepare
from wsurv.rendering.figures.lettering import (
    extent,
    fit_text,
    place_legend,
    small_size,
    write_at_right,
)
from wsurv.rendering.figures.ticks import log_axis
from wsurv.rendering.formats import typeset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FILLED = 0.8  # the share of a strip's height that its curve may use


def cross_validation(
    table: pd.DataFrame, *, colors: Sequence[str] = (), ax: Axes | None = None
) -> Axes:
    """Draw each model's loss against the penalty, in a strip with a scale of its own.

    A loss that is infinite, or so large that it would flatten the rest of its
    curve, is marked at the top of the strip.

    Parameters
    ----------
    table : DataFrame
        Columns ``model, alpha, loss, se, chosen``.
    """
    models = list(table.groupby("model", sort=False, observed=True))
    height = len(models) * max(0.6, min(3.0, 4.4 / max(len(models), 1)))
    ax = prepare(ax, (7.0, 1.4 + height))
    (alpha,) = numbers(table, "alpha")
    low, high = np.exp(padded(np.log(alpha[alpha > 0]), margin=0.04))
    log_axis(ax, low, high)
    ax.set_ylim(-max(len(models), 1), 0)

    keys: dict[str, Any] = {}
    scales = [_draw_model(ax, rows, -1.0 - i, keys, colors) for i, (_, rows) in enumerate(models)]
    room = 0.28 * extent(ax)[0]
    names = [
        write_at_right(ax, fit_text(model, room, small_size()), -0.5 - i, small_size())
        for i, (model, _) in enumerate(models)
    ]
    finish(ax, "Penalty (alpha)", "Cross-validated loss")
    entries = [(artist, label) for label, artist in keys.items()]
    top = [(np.array([low, high]), 0.0)]
    place_legend(ax, entries, top, ["upper left"], columns=3 if extent(ax)[0] > 260 else 1)

    y_range = ax.get_ylim()
    pitch = extent(ax)[1] / (y_range[1] - y_range[0])
    size = min(small_size(), pitch / 1.3, max(room / 11, 6))
    for name, (model, _) in zip(names, models, strict=True):
        lines = int(np.clip(pitch / (1.3 * size), 1, 4))
        name.set(text=fit_text(model, room, size, lines), fontsize=size)
    ticks = [tick for scale in scales for tick in scale[: 2 if pitch > 3.5 * size else 1]]
    ax.set_yticks([y for y, _ in ticks], [text for _, text in ticks], fontsize=size)
    ax.set_ylim(y_range)
    make_room(ax)
    return ax


def _loss_range(alpha: Floats, loss: Floats, se: Floats) -> tuple[float, float]:
    """Choose a y range that shows the minimum, without losses far above the largest penalty's."""
    finite = np.isfinite(loss)
    if not finite.any():
        return 0.0, 1.0
    alpha, loss, se = alpha[finite], loss[finite], se[finite]
    best = loss.argmin()
    reach = 3 * max(loss[alpha.argmax()] - loss[best], 2 * se[best]) or np.inf
    highest = loss[loss <= loss[best] + reach].max()
    return padded([loss[best] - se[best], highest + se[best]], margin=0.02)


def _draw_model(
    ax: Axes, rows: pd.DataFrame, floor: float, keys: dict[str, Any], colors: Sequence[str]
) -> list[tuple[float, str]]:
    """Draw one model between `floor` and `floor` + 1, and return its y ticks.

    The artists to explain in the legend are added to `keys`.
    """
    rows = rows.sort_values("alpha")
    alpha, loss, se = numbers(rows, "alpha", "loss", "se")
    se = np.where(np.isfinite(se), se, 0.0)
    low, high = _loss_range(alpha, loss, se)
    x = np.maximum(alpha, ax.get_xlim()[0])  # a log axis has no 0, so draw that at the left edge

    def height(value: Any) -> Any:
        return floor + (1 - _FILLED) / 2 + _FILLED * np.clip((value - low) / (high - low), 0, 1)

    light, dark = arm_color(0, colors), arm_color(1, colors)
    beyond, chosen = loss > high, rows["chosen"].to_numpy(dtype=bool)
    shown = np.where(beyond, np.nan, loss)
    ax.axhline(floor + 1, color="0.8", linewidth=0.8)
    band = ax.fill_between(x, height(shown - se), height(shown + se), color=dark, alpha=0.2, lw=0)
    (line,) = ax.plot(x, height(shown), ".-", color=dark, markersize=4, linewidth=1.2)
    keys["Loss \N{PLUS-MINUS SIGN} SE"] = (band, line)
    (keys["Chosen"],) = ax.plot(
        x[chosen], height(loss[chosen]), "D", color=light, mec="black", markersize=7, zorder=3
    )
    if beyond.any():
        (keys["Off the scale"],) = ax.plot(
            x[beyond], height(loss[beyond]), "^", color=dark, mfc="white", markersize=4
        )
    ticks = [] if np.isnan(shown).all() else _ticks(float(np.nanmin(shown)), low, high)
    return [(height(float(text)), typeset(text)) for text in ticks]


def _ticks(best: float, low: float, high: float) -> list[str]:
    """Write the lowest loss and, where there is room above it, one near the top."""
    span, upper = high - low, low + 0.9 * (high - low)
    decimals = max(int(2 - np.floor(np.log10(span))), 0)
    form = f".{decimals}f" if decimals <= 7 and abs(upper) < 1e7 else ".3e"
    return [format(v, form) for v in ([best, upper] if upper - best > 0.35 * span else [best])]
