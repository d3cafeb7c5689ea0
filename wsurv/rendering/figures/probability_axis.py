"""Ticks for an axis of probabilities. Needs matplotlib, so it is imported only to draw."""

from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator


class BoundedLocator(AutoLocator):
    """Puts no tick outside `low` to `high`, even if the axis was stretched to fit a legend."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.low, self.high = low, high

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[(ticks >= self.low - 1e-9) & (ticks <= self.high + 1e-9)]
