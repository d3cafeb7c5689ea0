"""The true values of the simulation design, by numerical integration."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from wsurv._typing import Floats
from wsurv.core.options import choose, suggests_keywords
from wsurv.exceptions import DataError
from wsurv.simulation import design

LAST_TIME = round(design.LAST_CENSORING * design.STEPS_PER_UNIT)

# Cells across the range of one confounder. The error falls with the square of their number.
_CELLS = 100


@suggests_keywords
def true_values(case: str = "C1", times: float | Iterable[float] = (60, 90, 120)) -> pd.Series:
    """Compute the log hazard ratio and the survival probabilities that `simulate` implies.

    Parameters
    ----------
    case : {"C1", "C2"}
        As in `simulate`.
    times : int or sequence of int
        Times from 0 to 400, on the scale of the ``time`` column.

    Returns
    -------
    Series
        Indexed by target: ``"theta"``, then ``"S0(t)"`` and ``"S1(t)"`` for each time.

    Notes
    -----
    ``Sa(t)`` is the share of the whole population that would outlive ``t`` under treatment
    ``a``. With the hazards ``q_ak = 1 - Sa(k) / Sa(k - 1)``, and ``W_ak`` the share that would
    be at risk as interval ``k`` opens, ``theta`` solves::

        sum_k W_1k W_0k (q_1k - q_0k exp(theta)) / (W_1k exp(theta) + W_0k) = 0

    Nothing is drawn at random, and the error of integration is below 1e-5. The paper prints
    0.068 for ``theta`` under C1, where this gives 0.0669: its supplement takes ``W_ak`` at the
    close of the interval, which adds 0.0007.

    Rounding times up keeps a censored subject at risk for the whole last interval, although an
    event later in that interval goes unseen. So even correctly weighted estimates tend to limits
    a little off these values: 0.0002 to 0.0005 higher for survival at the default times, and
    0.0001 lower for ``theta``.

    Examples
    --------
    >>> from wsurv.simulation import true_values
    >>> true_values("C1", times=[60]).round(3).to_dict()
    {'theta': 0.067, 'S0(60)': 0.608, 'S1(60)': 0.525}
    """
    survival = _survival(choose("case", case, design.VARIANCE))
    steps = _steps(times)
    values = {"theta": _theta(survival)}
    values |= {f"S{arm}({step})": survival[arm, step] for arm in (0, 1) for step in steps}
    return pd.Series(values, name="truth").rename_axis("target")


def _steps(times: float | Iterable[float]) -> list[int]:
    """Return `times` as positions on the grid of recorded times."""
    listed = list(times) if isinstance(times, Iterable) else [times]
    for time in listed:
        if not isinstance(time, numbers.Real) or time not in range(LAST_TIME + 1):
            raise DataError(f"times must be whole numbers from 0 to {LAST_TIME}, not {time!r}.")
    return [int(time) for time in listed]


def _grid() -> Floats:
    """Return the ends of the intervals, from 0, on the continuous scale."""
    return np.arange(LAST_TIME + 1) / design.STEPS_PER_UNIT


@functools.cache
def _survival(case: str) -> Floats:
    """Return the population's survival under each treatment (rows) at times 0 to 400."""
    half_width = design.BOUND * (1 - 1 / _CELLS)
    centres = np.linspace(-half_width, half_width, _CELLS)
    arms = zip(design.MEAN, design.VARIANCE[case], strict=True)
    mass = np.mean([_mass_of_sum((centres - mean) / np.sqrt(var)) for mean, var in arms], axis=0)
    sums = design.CONFOUNDERS * np.linspace(-half_width, half_width, len(mass))
    scaled = np.outer(_grid(), np.exp(-design.SLOPE * sums))
    return np.array([np.exp(-(scaled**shape)) @ mass for shape in design.SHAPE])


def _mass_of_sum(z: Floats) -> Floats:
    """Return the distribution of the sum of the confounders, each confined to the cells at `z`.

    The confounders form a Markov chain, so the integral over ten dimensions is nine steps on a
    table of (cell of the latest confounder, sum of the cell numbers so far).
    """
    rho = design.CORRELATION
    transition = np.exp(-((z[:, None] - rho * z) ** 2) / (2 * (1 - rho**2)))
    joint = np.diag(np.exp(-(z**2) / 2))
    for _ in range(design.CONFOUNDERS - 1):
        moved = transition @ joint
        joint = np.zeros((len(z), moved.shape[1] + len(z) - 1))
        for cell, row in enumerate(moved):
            joint[cell, cell : cell + len(row)] = row
    return joint.sum(axis=0) / joint.sum()


def _theta(survival: Floats) -> float:
    """Solve the population version of the weighted Breslow-Peto equation."""
    hazard = 1 - survival[:, 1:] / survival[:, :-1]
    at_risk = [(survival[arm] * design.uncensored(arm, _grid()))[:-1] for arm in (0, 1)]

    def score(theta: float) -> float:
        ratio = np.exp(theta)
        weight = at_risk[1] * at_risk[0] / (at_risk[1] * ratio + at_risk[0])
        return float(weight @ (hazard[1] - hazard[0] * ratio))

    return float(brentq(score, -1, 1))
