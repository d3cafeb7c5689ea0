"""Tables to figures. Importing this package does not import matplotlib; drawing does."""

from wsurv.rendering.figures.canvas import picture
from wsurv.rendering.figures.over_time import (
    curves,
    difference,
    log_hazard_ratio,
    standardized_difference,
    weights_over_time,
)
from wsurv.rendering.figures.penalty import cross_validation
from wsurv.rendering.figures.propensity import overlap, scores
from wsurv.rendering.figures.rows import balance, forest, subgroups
from wsurv.rendering.figures.ticks import round_times

__all__ = [
    "balance",
    "cross_validation",
    "curves",
    "difference",
    "forest",
    "log_hazard_ratio",
    "overlap",
    "picture",
    "round_times",
    "scores",
    "standardized_difference",
    "subgroups",
    "weights_over_time",
]
