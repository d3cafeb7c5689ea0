"""Calibrated weighted survival analysis for causal inference."""

from wsurv import datasets, families, released_paths, simulation
from wsurv._version import __version__
from wsurv.core.copies import GracePeriod, SequentialTrials
from wsurv.core.notes import ignore_warnings
from wsurv.exceptions import DataError, EstimationError, PositivityError, WsurvError, WsurvWarning
from wsurv.inputs.dates.split import split_follow_up
from wsurv.inputs.dates.supply import end_of_supply
from wsurv.inputs.interactions import interactions
from wsurv.inputs.times import discretize
from wsurv.manuscript.build import report
from wsurv.models.aipw import AIPWSurvivalCurves
from wsurv.models.curves import SurvivalCurves
from wsurv.models.hazard_ratio import HazardRatio
from wsurv.models.incidence import CumulativeIncidence
from wsurv.models.propensity import PropensityScore
from wsurv.results.comparison import (
    compare,
    plot_comparison,
    plot_standardized_difference,
    standardized_difference,
)
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.pooling.combine import pool
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.subgroups.results import SubgroupResults

released_paths.install()

__all__ = [
    "AIPWSurvivalCurves",
    "CumulativeIncidence",
    "CumulativeIncidenceResults",
    "DataError",
    "EstimationError",
    "GracePeriod",
    "HazardRatio",
    "HazardRatioResults",
    "PositivityError",
    "PropensityScore",
    "PropensityScoreResults",
    "SequentialTrials",
    "SubgroupResults",
    "SurvivalCurves",
    "SurvivalCurvesResults",
    "WsurvError",
    "WsurvWarning",
    "__version__",
    "compare",
    "datasets",
    "discretize",
    "end_of_supply",
    "families",
    "ignore_warnings",
    "interactions",
    "plot_comparison",
    "plot_standardized_difference",
    "pool",
    "report",
    "simulation",
    "split_follow_up",
    "standardized_difference",
]


def __dir__() -> list[str]:
    """Offer only the public names to tab completion."""
    return __all__
