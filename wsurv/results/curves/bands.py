"""Confidence bands: the pointwise intervals of the curves, widened to hold at all times at once."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from wsurv._typing import Floats
from wsurv.estimators.curves import bands
from wsurv.estimators.curves.base import Curves
from wsurv.exceptions import EstimationError
from wsurv.results.curves.at_times import CurvesAtTimes
from wsurv.results.intervals.contrasts import Contrast, SurvivalInterval
from wsurv.results.intervals.inference import Columns

# An incidence of 1 has a standard error of mere rounding, which must not scale the draws.
_ROUNDING_SE = 1e-7


def band_times(curves: Curves) -> Floats:
    """Return the event times at which the normal approximation is good enough for a band."""
    times = curves.risk.times[bands.stable_steps(curves.risk) - 1]
    if not times.size:
        raise EstimationError(
            f"At no time has every arm had {bands.LEAST_COUNT} events with as many "
            "subjects left, so a band is unreliable. Use pointwise intervals or pass times."
        )
    return times


def confidence_bands(
    at: CurvesAtTimes, transform: str, alpha: float, reps: int, rng: np.random.Generator
) -> Iterator[Columns]:
    """Yield the band of each arm's survival, and then of each difference from the reference."""
    arms = range(at.sample.n_arms)
    contrasts = at.contrasts([(arm, 0) for arm in arms[1:]])
    intervals: list[SurvivalInterval | Contrast]
    intervals = [*(at.interval(arm, transform) for arm in arms), *contrasts]
    of = at.cluster_correction.of
    distributions = [*map(of, arms), *(of(arm, 0) for arm in arms[1:])]
    se = np.zeros((len(intervals), len(at.steps)))
    np.fmax.at(se.T, at.position, np.transpose([interval.se for interval in intervals]))
    se[se < _ROUNDING_SE] = 0
    tails = bands.tails(at.curves, at.steps, se, alpha, reps, rng)
    df = bands.degrees_of_freedom(at.curves.risk, at.steps, se)[:, at.position]
    for interval, t, tail, own_df in zip(intervals, distributions, tails, df, strict=True):
        # Wald's limits allow for the noise in the standard error. Those for few events need not.
        student = -t.scale * stdtrit(np.minimum(own_df, t.df), tail)
        lower, upper = interval.limits(t.critical(2 * tail), student)
        yield {"estimate": interval.estimate, "se": interval.se, "lower": lower, "upper": upper}
