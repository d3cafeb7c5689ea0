"""The design of the paper's simulation study: its data, and its true values."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from wsurv._typing import Floats, Seed
from wsurv.core.options import choose, count, suggests_keywords
from wsurv.exceptions import DataError

CONFOUNDERS = 10
BOUND = 2.5 / np.sqrt(10)
SLOPE = 0.5
LAST_CENSORING = 4.0
STEPS_PER_UNIT = 100

# Each pair is (control, treated). The variances are a tenth of those printed in the paper,
# because only then does the design give the paper's own true values.
MEAN = (-0.025, 0.025)
VARIANCE = {"C1": (0.1, 0.1), "C2": (0.4 / 3, 0.2 / 3)}
SHAPE = (2.0, 1.0)
CORRELATION = 0.5


@suggests_keywords
def simulate(n: int, p: int = 10, case: str = "C1", rng: Seed = None) -> pd.DataFrame:
    """Draw one data set from the paper's simulation design.

    Parameters
    ----------
    n : int
        Number of subjects.
    p : int
        Number of covariates, 10 or more. The first ten are the confounders; the rest are
        standard normal noise.
    case : {"C1", "C2"}
        A logistic propensity model that is linear in the covariates is right under ``"C1"``.
        It is wrong under ``"C2"``, where the arms differ in covariance.
    rng : int or numpy.random.Generator, optional
        Seed or source of the random numbers.

    Returns
    -------
    DataFrame
        Columns ``time`` (a whole number from 1 to 400), ``event`` and ``treatment`` (0 or 1),
        and ``x1`` to ``xp``.

    Notes
    -----
    Treatment is a fair coin. Within an arm the confounders are normal with correlations
    ``0.5 ** abs(i - j)``, truncated to ``abs(x) < 2.5 / sqrt(10)``. Event times are Weibull
    with scale ``exp((x1 + ... + x10) / 2)``, and the ``time`` column is 100 times the earlier of
    event and censoring, rounded up.

    ================  ==============  =============
    ..                Control         Treated
    ================  ==============  =============
    Mean              -0.025          0.025
    Variance, C1      1/10            1/10
    Variance, C2      4/30            2/30
    Weibull shape     2               1
    Censoring time    4 Beta(2, 2)    Uniform(0, 4)
    ================  ==============  =============

    The paper prints variances ten times as large, but its true values come from these.

    Examples
    --------
    >>> from wsurv.simulation import simulate
    >>> data = simulate(500, p=12, rng=0)
    >>> data.shape
    (500, 15)
    >>> list(data.columns[:5])
    ['time', 'event', 'treatment', 'x1', 'x2']
    """
    n, p = count("n", n, 1), count("p", p, CONFOUNDERS)
    variance = VARIANCE[choose("case", case, VARIANCE)]
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        message = f"rng={rng!r} must be a whole number from 0 up, a numpy Generator or None."
        raise DataError(message).coded("bad_option") from None

    treatment = generator.integers(2, size=n)
    covariates = np.empty((p, n))
    censoring = np.empty(n)
    for arm in (0, 1):
        rows = np.flatnonzero(treatment == arm)
        size = len(rows)
        covariates[:CONFOUNDERS, rows] = _confounders(size, MEAN[arm], variance[arm], generator)
        censoring[rows] = generator.random(size) if arm else generator.beta(2, 2, size)
    censoring *= LAST_CENSORING
    scale = np.exp(SLOPE * covariates[:CONFOUNDERS].sum(axis=0))
    failure = scale * generator.weibull(np.take(SHAPE, treatment))
    # The noise comes last, so that one seed gives the same subjects at every p.
    generator.standard_normal(out=covariates[CONFOUNDERS:])

    time = np.ceil(STEPS_PER_UNIT * np.minimum(failure, censoring))
    data = pd.DataFrame(covariates.T, columns=[f"x{j + 1}" for j in range(p)], copy=False)
    data.insert(0, "time", time.astype(np.int64))
    data.insert(1, "event", (failure <= censoring).astype(np.int64))
    data.insert(2, "treatment", treatment)
    return data


def uncensored(arm: int, times: Floats) -> Floats:
    """Return the chance that `arm` is censored after `times`, on the continuous scale."""
    share = times / LAST_CENSORING
    return 1 - (share if arm else share**2 * (3 - 2 * share))


def _confounders(size: int, mean: float, variance: float, generator: np.random.Generator) -> Floats:
    """Draw one arm's confounders, a subject to a column, by rejecting those out of bounds."""
    kept: Floats = np.empty((CONFOUNDERS, 0))
    while (needed := size - kept.shape[1]) > 0:
        # At least 3 draws in 4 pass, so a second round is rare.
        draws = generator.standard_normal((CONFOUNDERS, needed * 7 // 5 + 10))
        for j in range(1, CONFOUNDERS):
            draws[j] = CORRELATION * draws[j - 1] + np.sqrt(1 - CORRELATION**2) * draws[j]
        draws = mean + np.sqrt(variance) * draws
        inside = np.flatnonzero((np.abs(draws) < BOUND).all(axis=0))
        kept = np.hstack([kept, draws[:, inside[:needed]]])
    return kept


LAST_TIME = round(LAST_CENSORING * STEPS_PER_UNIT)

# For numerical integration, each confounder's range is cut into this many cells. The error falls
# with the square of their number.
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
    event later in that interval goes unseen. So even correctly weighted estimates converge to
    values a little off these: 0.0002 to 0.0005 higher for survival at the default times, and
    0.0001 lower for ``theta``.

    Examples
    --------
    >>> from wsurv.simulation import true_values
    >>> true_values("C1", times=[60]).round(3).to_dict()
    {'theta': 0.067, 'S0(60)': 0.608, 'S1(60)': 0.525}
    """
    survival = _survival(choose("case", case, VARIANCE))
    steps = _steps(times)
    values = {"theta": _theta(survival)}
    values |= {f"S{arm}({step})": survival[arm, step] for arm in (0, 1) for step in steps}
    return pd.Series(values, name="truth").rename_axis("target")


def _steps(times: float | Iterable[float]) -> list[int]:
    """Return `times` as positions on the grid of whole times, from 0 to 400."""
    listed = list(times) if isinstance(times, Iterable) else [times]
    for time in listed:
        if not isinstance(time, numbers.Real) or time not in range(LAST_TIME + 1):
            message = f"times must be whole numbers from 0 to {LAST_TIME}, not {time!r}."
            raise DataError(message).coded("bad_option")
    return [int(time) for time in listed]


def _grid() -> Floats:
    """Return the ends of the intervals, from 0, on the continuous scale."""
    return np.arange(LAST_TIME + 1) / STEPS_PER_UNIT


@functools.cache
def _survival(case: str) -> Floats:
    """Return the population's survival under each treatment (rows) at times 0 to 400."""
    half_width = BOUND * (1 - 1 / _CELLS)
    centres = np.linspace(-half_width, half_width, _CELLS)
    arms = zip(MEAN, VARIANCE[case], strict=True)
    mass = np.mean([_mass_of_sum((centres - mean) / np.sqrt(var)) for mean, var in arms], axis=0)
    sums = CONFOUNDERS * np.linspace(-half_width, half_width, len(mass))
    scaled = np.outer(_grid(), np.exp(-SLOPE * sums))
    return np.array([np.exp(-(scaled**shape)) @ mass for shape in SHAPE])


def _mass_of_sum(z: Floats) -> Floats:
    """Return the distribution of the sum of the confounders, each confined to the cells at `z`.

    The confounders form a Markov chain, so the integral over ten dimensions is nine steps on a
    table of (cell of the latest confounder, sum of the cell numbers so far).
    """
    rho = CORRELATION
    transition = np.exp(-((z[:, None] - rho * z) ** 2) / (2 * (1 - rho**2)))
    joint = np.diag(np.exp(-(z**2) / 2))
    for _ in range(CONFOUNDERS - 1):
        moved = transition @ joint
        joint = np.zeros((len(z), moved.shape[1] + len(z) - 1))
        for cell, row in enumerate(moved):
            joint[cell, cell : cell + len(row)] = row
    return joint.sum(axis=0) / joint.sum()


def _theta(survival: Floats) -> float:
    """Solve the population version of the weighted Breslow-Peto equation."""
    hazard = 1 - survival[:, 1:] / survival[:, :-1]
    at_risk = [(survival[arm] * uncensored(arm, _grid()))[:-1] for arm in (0, 1)]

    def score(theta: float) -> float:
        ratio = np.exp(theta)
        weight = at_risk[1] * at_risk[0] / (at_risk[1] * ratio + at_risk[0])
        return float(weight @ (hazard[1] - hazard[0] * ratio))

    return float(brentq(score, -1, 1))
