"""The data-generating process of the paper's simulation study."""

from __future__ import annotations

import numpy as np
import pandas as pd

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
    with scale ``exp((x1 + ... + x10) / 2)``, and the time recorded is 100 times the earlier of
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
        raise DataError(
            f"rng={rng!r} must be a whole number from 0 up, a numpy Generator or None."
        ) from None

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
