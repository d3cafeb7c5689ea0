"""Tables to figures. Importing this package does not import matplotlib; drawing does."""

from wsurv.reporting.figures.estimates import forest
from wsurv.reporting.figures.hazard_ratio import log_hazard_ratio
from wsurv.reporting.figures.over_time import curves, difference, standardized_difference
from wsurv.reporting.figures.penalty import cross_validation
from wsurv.reporting.figures.propensity import overlap, scores
from wsurv.reporting.figures.subgroup_forest import subgroups
from wsurv.reporting.figures.terms import balance
from wsurv.reporting.figures.ticks import round_times

__all__ = [
    "balance",
    "cross_validation",
    "curves",
    "difference",
    "forest",
    "log_hazard_ratio",
    "overlap",
    "round_times",
    "scores",
    "standardized_difference",
    "subgroups",
]
