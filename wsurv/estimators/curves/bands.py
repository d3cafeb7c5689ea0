"""Critical values for simultaneous confidence bands, by Gaussian multipliers."""

import numpy as np
from scipy.special import ndtr

from wsurv._typing import Floats, Ints
from wsurv.core.design import row_blocks
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio

# The normal approximation needs this many events behind, and subjects ahead, in each arm.
LEAST_COUNT = 10


def stable_steps(risk: RiskTable) -> Ints:
    """Return the steps with enough events so far and enough subjects left in every arm."""
    stable = np.ones(len(risk.times) + 1, dtype=bool)
    for arm in risk.arms:
        at_risk, events = arm.head_counts
        stable &= (np.cumsum(events) >= LEAST_COUNT) & (at_risk - events >= LEAST_COUNT)
    return np.flatnonzero(stable)


def tails(
    curves: Curves, steps: Ints, se: Floats, alpha: float, reps: int, rng: np.random.Generator
) -> Floats:
    """Return the normal tail probability of limits that bound all errors with chance 1 - alpha.

    `se` has a row, and the answer an entry, for each arm and then for each other arm's
    difference from the reference.
    """
    largest = np.empty((len(se), reps))
    for block in row_blocks(reps, max(curves.n_multipliers, len(steps)), cells=1 << 22):
        drawn = curves.draw(steps, rng, block.stop - block.start)
        for row, errors in enumerate([*drawn, *(drawn[1:] - drawn[0])]):
            largest[row, block] = ratio(np.abs(errors), se[row][:, None]).max(axis=0)
    # Monte Carlo error must not make a band over few times narrower than the intervals.
    return np.minimum(ndtr(-np.quantile(largest, 1 - alpha, axis=1)), alpha / 2)


def degrees_of_freedom(risk: RiskTable, steps: Ints, se: Floats) -> Floats:
    """Return those of each entry of `se`.

    A band reaches far into the tails, where the noise in `se` matters, so each step takes
    Student's quantile of the band's tail probability.
    """
    df = np.stack([_degrees_of_freedom(arm)[steps] for arm in risk.arms])
    variances = se[: len(df)] ** 2
    noise = variances**2 / df
    welch = ratio((variances[1:] + variances[0]) ** 2, noise[1:] + noise[0])
    return np.vstack([df, np.maximum(welch, np.minimum(df[1:], df[0]))])


def _degrees_of_freedom(arm: ArmRisk) -> Floats:
    """Twice the effective number of events so far, or of survivors if they are fewer.

    A variance that rests on a Poisson count of d is as noisy as a chi-squared with 2d.
    """
    squares = arm.weights**2
    of_events = np.bincount(arm.step, squares * arm.event, len(arm.events)).astype(float)
    events = ratio(np.cumsum(arm.events) ** 2, np.cumsum(of_events))
    survivors = ratio(arm.survivors**2, arm.sum_at_risk(squares) - of_events)
    return 2 * np.maximum(np.minimum(events, survivors), 1)
