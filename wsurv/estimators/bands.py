"""Critical values for simultaneous confidence bands, by Gaussian multipliers."""

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.estimators.curves import Curves
from wsurv.estimators.risk import RiskTable, ratio
from wsurv.inputs.design import row_blocks

# The normal approximation needs this many events behind, and subjects ahead, in each arm.
LEAST_COUNT = 10


def stable_steps(risk: RiskTable) -> Ints:
    """Return the steps with enough events so far and enough subjects left in both arms."""
    stable = np.ones(len(risk.times) + 1, dtype=bool)
    for arm in risk.arms:
        at_risk, events = arm.head_counts
        stable &= (np.cumsum(events) >= LEAST_COUNT) & (at_risk - events >= LEAST_COUNT)
    return np.flatnonzero(stable)


def critical_values(
    curves: Curves, steps: Ints, se: Floats, alpha: float, reps: int, rng: np.random.Generator
) -> Floats:
    """Return the 1 - alpha quantile of the largest standardised error over `steps`.

    `se` and the answer have a row for the control arm, the treated arm and their difference.
    """
    largest = np.empty((3, reps))
    for block in row_blocks(reps, curves.risk.nobs, cells=1 << 22):
        control, treated = curves.draw(steps, rng, block.stop - block.start)
        for row, errors in enumerate((control, treated, treated - control)):
            largest[row, block] = ratio(np.abs(errors), se[row][:, None]).max(axis=0)
    return np.quantile(largest, 1 - alpha, axis=1)
