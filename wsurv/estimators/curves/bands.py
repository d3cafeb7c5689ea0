"""Critical values for simultaneous confidence bands, from Gaussian draws of the curves' errors."""

import numpy as np
from scipy.special import expit, ndtr

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.few_events import squared_events
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio

# A band covers only the times at which every arm has had this many events and has this many
# subjects left, as the normal approximation needs.
LEAST_COUNT = 10
# Errors are drawn at no more steps than this.
MOST_STEPS = 400
# A random walk's maximum falls short of that of Brownian motion by this many standard deviations
# of one step: -zeta(1/2) / sqrt(2 pi), Siegmund's correction.
_SHORTFALL = 0.5826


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
    """Return the one-sided tail probability to use at each time, for a band of level `alpha`.

    `se` has a row, and the answer an entry, for each arm and then for each other arm's
    difference from the reference.
    """
    kept = _thinned(len(steps))
    events = np.stack([np.cumsum(arm.events > 0)[steps] for arm in curves.risk.arms])
    events = np.vstack([events, events[1:] + events[0]])
    # How often each curve moves from one kept step to the next, as seen at `steps`.
    moves = np.diff(np.cumsum(np.diff(events, prepend=0) > 0, axis=1)[:, kept])
    largest = np.empty((len(se), reps))
    for block in row_blocks(reps, max(curves.n_multipliers, len(kept)), cells=1 << 22):
        drawn = curves.draw(steps[kept], rng, block.stop - block.start)
        for row, errors in enumerate([*drawn, *(drawn[1:] - drawn[0])]):
            largest[row, block] = _largest(ratio(errors, se[row, kept, None]), moves[row])
    # Monte Carlo error must not make a band over few times narrower than the intervals.
    return np.minimum(ndtr(-np.quantile(largest, 1 - alpha, axis=1)), alpha / 2)


def _thinned(size: int) -> Ints:
    """Choose among `size` steps: most densely at both ends, where errors change fastest."""
    if size <= MOST_STEPS:
        return np.arange(size)
    reach = np.log((size - 1 + LEAST_COUNT) / LEAST_COUNT)
    places = expit(np.linspace(-reach, reach, MOST_STEPS)) * (size - 1 + 2 * LEAST_COUNT)
    return np.unique(np.rint(places).astype(int) - LEAST_COUNT)


def _largest(errors: Floats, moves: Ints) -> Floats:
    """Return each draw's largest standardised error, allowing for the steps that were skipped.

    Between two kept steps the errors are a random walk with `moves` increments, whose maximum is
    higher than its two ends show. The allowance is Siegmund's correction for one long increment,
    less that for `moves` short ones.
    """
    sizes = np.abs(errors)
    if (moves > 1).any():
        # Steps without a standard error have no band, and add nothing.
        known = np.asarray(errors.any(axis=1))
        spread = np.diff(errors, axis=0).std(axis=1) * (known[1:] & known[:-1])
        excess = np.pad(_SHORTFALL * spread * (1 - np.maximum(moves, 1) ** -0.5), 1)
        sizes += (excess[1:] + excess[:-1])[:, None] / 2
    return np.asarray(sizes.max(axis=0))


def degrees_of_freedom(risk: RiskTable, steps: Ints, se: Floats) -> Floats:
    """Return the degrees of freedom of each entry of `se`.

    A band reaches far into the tails, where the noise in `se` matters, so each step takes
    Student's quantile of the band's tail probability.
    """
    df = np.stack([_degrees_of_freedom(arm)[steps] for arm in risk.arms])
    variances = se[: len(df)] ** 2
    noise = variances**2 / df
    welch = ratio((variances[1:] + variances[0]) ** 2, noise[1:] + noise[0])
    return np.vstack([df, np.maximum(welch, np.minimum(df[1:], df[0]))])


def _degrees_of_freedom(arm: ArmRisk) -> Floats:
    """Return twice the effective number of events so far, or of survivors if they are fewer.

    A variance that rests on a Poisson count of d is as noisy as a chi-squared with 2d.
    """
    of_events = squared_events(arm)
    events = ratio(np.cumsum(arm.events) ** 2, np.cumsum(of_events))
    events /= arm.repeats_by(np.arange(len(events)))
    survivors = ratio(arm.survivors**2, arm.sum_at_risk(arm.weights**2) - of_events)
    # While nobody is at risk the variance stays as it was, and so does its noise.
    latest = np.maximum.accumulate(np.arange(len(events)) * (arm.at_risk > 0))
    return 2 * np.maximum(np.minimum(events, survivors), 1)[latest]
