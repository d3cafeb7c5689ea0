"""Tables to figures. Importing this package does not import matplotlib; drawing does."""

from wsurv.reporting.figures.estimates import forest
from wsurv.reporting.figures.over_time import curves, difference, standardized_difference
from wsurv.reporting.figures.penalty import cross_validation
from wsurv.reporting.figures.propensity import overlap, scores
from wsurv.reporting.figures.terms import balance
from wsurv.reporting.figures.ticks import round_times

__all__ = [
    "balance",
    "cross_validation",
    "curves",
    "difference",
    "forest",
    "overlap",
    "round_times",
    "scores",
    "standardized_difference",
]
