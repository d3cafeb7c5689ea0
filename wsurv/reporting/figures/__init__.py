"""Tables to figures. Importing this package does not import matplotlib; drawing does."""

from wsurv.reporting.figures.canvas import picture
from wsurv.reporting.figures.over_time import (
    curves,
    difference,
    log_hazard_ratio,
    standardized_difference,
    weights_over_time,
)
from wsurv.reporting.figures.penalty import cross_validation
from wsurv.reporting.figures.propensity import overlap, scores
from wsurv.reporting.figures.rows import balance, forest, subgroups
from wsurv.reporting.figures.ticks import round_times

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
