"""Confidence bands: the pointwise intervals of the curves, widened to hold at all times at once."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtrit

from wsurv._typing import Floats
from wsurv.estimators.curves import bands
from wsurv.estimators.curves.base import Curves
from wsurv.exceptions import EstimationError
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.inference.intervals.contrasts import Contrast, SurvivalInterval
from wsurv.inference.intervals.estimates import Interval
from wsurv.inference.intervals.wald import Columns

# Smaller standard errors are rounding error, as at an incidence of 1. They count as 0, so that the
# simulated errors are not divided by them.
_ROUNDING_SE = 1e-7


def band_times(fits: Sequence[Curves]) -> Floats:
    """Return the event times at which the normal approximation is good enough in all `fits`."""
    times = functools.reduce(np.union1d, (curves.risk.times for curves in fits))
    for curves in fits:
        steps = np.searchsorted(curves.risk.times, times, side="right")
        times = times[np.isin(steps, bands.stable_steps(curves.risk))]
    if not times.size:
        raise EstimationError(
            f"At no time has every arm had {bands.LEAST_COUNT} events with as many "
            "subjects left, so a band is unreliable. Use pointwise intervals or pass times."
        ).coded("few_events")
    return times


def confidence_bands(
    at: CurvesAtTimes, transform: str, alpha: float, reps: int, rng: np.random.Generator
) -> Iterator[Columns]:
    """Yield the band of each arm's survival, and then of each difference from the reference."""
    intervals = _intervals(at, transform)
    arms, of = range(at.sample.n_arms), at.cluster_correction.of
    distributions = [*map(of, arms), *(of(arm, 0) for arm in arms[1:])]
    tails, df = _tails(at, intervals, alpha, reps, rng)
    for interval, t, tail, own_df in zip(intervals, distributions, tails, df, strict=True):
        # Wald limits take Student's t, to allow for noise in the standard error. The limits for few
        # events do not need that.
        student = -t.scale * stdtrit(np.minimum(own_df, t.df), tail)
        yield _columns(interval, *interval.limits(t.critical(2 * tail), student))


def pooled_bands(
    imputations: Sequence[CurvesAtTimes],
    pooled: Sequence[Interval],
    alpha: float,
    reps: int,
    rng: np.random.Generator,
) -> Iterator[Columns]:
    """Widen the `pooled` intervals, in the order of `confidence_bands`, to hold at all times.

    They take the mean of the critical values of the imputations' own bands. That assumes that the
    error from imputing is correlated over time at least as strongly as that from sampling.
    """
    levels = (_tails(at, _intervals(at, "plain"), alpha, reps, rng) for at in imputations)
    criticals = np.mean([-stdtrit(df, tails[:, None]) for tails, df in levels], axis=0)
    for interval, critical in zip(pooled, criticals, strict=True):
        yield _columns(interval, *interval.limits(critical))


def _intervals(at: CurvesAtTimes, transform: str) -> list[SurvivalInterval | Contrast]:
    arms = range(at.sample.n_arms)
    contrasts = at.contrasts([(arm, 0) for arm in arms[1:]])
    return [*(at.interval(arm, transform) for arm in arms), *contrasts]


def _tails(
    at: CurvesAtTimes,
    intervals: Sequence[Interval],
    alpha: float,
    reps: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return each band's tail probability, and its degrees of freedom at each time."""
    se = np.zeros((len(intervals), len(at.steps)))
    np.fmax.at(se.T, at.position, np.transpose([interval.se for interval in intervals]))
    se[se < _ROUNDING_SE] = 0
    df = bands.degrees_of_freedom(at.curves.risk, at.steps, se)[:, at.position]
    return bands.tails(at.curves, at.steps, se, alpha, reps, rng), df


def _columns(interval: Interval, lower: Floats, upper: Floats) -> Columns:
    return {"estimate": interval.estimate, "se": interval.se, "lower": lower, "upper": upper}
