"""What every estimator of the arms' survival curves provides."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from wsurv._typing import Floats, Ints
from wsurv.core.sample import Sample
from wsurv.core.sampling import group_sums
from wsurv.estimators.risk import RiskTable, ratio

# `ColumnCurves.draw` multiplies each subject's or cluster's influence by a random normal number. It
# draws at most this many such multipliers, which are shared in larger cohorts.
MOST_MULTIPLIERS = 4096


def paired(joint: Floats, n_arms: int) -> Floats:
    """Pick from a `Curves.joint` covariance that between the arms for each of its m columns.

    The result has the shape (arm, arm, m).
    """
    size = len(joint) // n_arms
    return np.diagonal(joint.reshape(n_arms, size, n_arms, size), axis1=1, axis2=3).copy()


def gaussian(covariance: Floats, rng: np.random.Generator, reps: int) -> Floats:
    """Draw from a covariance that may be singular, with a column for each rep.

    Unlike eigenvectors, a Cholesky factor moves little with the rounding error of the covariance.
    So a seeded draw does not depend on the order of the subjects.
    """
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    inverse = ratio(np.ones(len(scale)), scale)
    # A variance that is all rounding error could give any correlation.
    inverse[scale < 1e-7 * scale.max()] = 0.0
    correlation = covariance * inverse * inverse[:, None]
    for ridge in (1e-6, 1e-4, 1e-2):
        np.fill_diagonal(correlation, 1 + ridge)
        root, failed = dpotrf(correlation, lower=True)
        if not failed:
            break
    else:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return scale[:, None] * (root @ rng.standard_normal((reps, len(scale))).T)


class Curves(ABC):
    """Each arm's survival with its sampling error. `steps` are always sorted and distinct."""

    risk: RiskTable
    # Each arm's `AugmentedSeries` of outcome regressions, for curves that have them.
    series: Sequence[Any] = ()

    @property
    def n_arms(self) -> int:
        return len(self.risk.arms)

    @property
    def n_multipliers(self) -> int:
        """How many random numbers `draw` needs for each draw, beyond one for each step."""
        return 0

    @abstractmethod
    def estimate(self, steps: Ints) -> Floats:
        """Return survival, of shape (arm, step)."""

    @abstractmethod
    def pointwise(self, steps: Ints) -> Floats:
        """Return the covariance of the arms at each step, of shape (arm, arm, step)."""

    def variances(self, steps: Ints) -> Floats:
        """Return the diagonal of `pointwise`, of shape (arm, step), which may cost less."""
        return np.diagonal(self.pointwise(steps)).T

    @abstractmethod
    def joint(self, steps: Ints, coefficients: Floats) -> Floats:
        """Return the covariance of m linear combinations of each arm's curve.

        `coefficients` has shape (arm, step, m). The answer has m rows and columns for each arm.
        """

    @abstractmethod
    def draw(self, steps: Ints, rng: np.random.Generator, reps: int) -> Floats:
        """Draw Gaussian errors with the curves' covariance, of shape (arm, step, rep)."""


class InfluenceCurves(Curves):
    """Curves whose covariance is a sum of products of influence values."""

    def __init__(self, sample: Sample, risk: RiskTable) -> None:
        self.sample, self.risk = sample, risk

    @abstractmethod
    def influence(self, arm: int, steps: Ints, coefficients: Floats) -> Floats:
        """Return the derivative in each subject's log case weight, of shape (subject, m)."""

    def joint(self, steps: Ints, coefficients: Floats) -> Floats:
        influence = np.hstack([self.influence(a, steps, c) for a, c in enumerate(coefficients)])
        return self.sample.sampling.covariance(influence)


class ColumnCurves(InfluenceCurves):
    """Curves that give their influence one step at a time, so that no n-by-K array is held."""

    @abstractmethod
    def columns(self, arm: int, steps: Ints) -> Iterator[Floats]:
        """Yield each step's influence, a value per subject."""

    def _by_cluster(self, steps: Ints) -> Iterator[Floats]:
        """Yield each step's influence, of shape (arm, cluster), or else (arm, subject)."""
        for arms in zip(*(self.columns(arm, steps) for arm in range(self.n_arms)), strict=True):
            yield np.stack([self.sample.sampling.totals(column) for column in arms])

    def pointwise(self, steps: Ints) -> Floats:
        covariance = np.empty((self.n_arms, self.n_arms, len(steps)))
        for position, summed in enumerate(self._by_cluster(steps)):
            covariance[:, :, position] = summed @ summed.T
        return covariance

    def successive(self, steps: Ints, position: Ints, own: Floats, last: Floats) -> Floats:
        """Return the arms' covariance of ``own * S(t) + last * S(the time before t)``, in one pass.

        The times are in order, at ``steps[position]``. `own` and `last` have shape (arm, time).
        """
        covariance = np.empty((self.n_arms, self.n_arms, len(position)))
        by_step = self._by_cluster(steps)
        previous = next(by_step)
        for time, moves in enumerate(np.diff(position, prepend=0)):
            current = next(by_step) if moves else previous
            summed = own[:, time, None] * current + last[:, time, None] * previous
            covariance[:, :, time], previous = summed @ summed.T, current
        return covariance

    def influence(self, arm: int, steps: Ints, coefficients: Floats) -> Floats:
        total = np.zeros((self.sample.nobs, coefficients.shape[1]))
        for positions, block in self._blocks(arm, steps):
            total += block.T @ coefficients[positions]
        return total

    @property
    def n_multipliers(self) -> int:
        return min(self.risk.nobs, MOST_MULTIPLIERS)

    def draw(self, steps: Ints, rng: np.random.Generator, reps: int) -> Floats:
        """Draw by random multipliers. A call recomputes all influence, so ask for all at once.

        To make that fit in memory, the subjects or clusters of a large cohort share multipliers,
        each with a random sign. That leaves them standard normal and uncorrelated. It moves a
        band's width by about 1%, which is less than the Monte Carlo error of 1,000 reps.
        """
        totals, numbers = self.sample.sampling.totals, self.sample.sampling_groups
        if self.sample.cluster is not None:
            numbers = np.arange(len(totals(np.zeros(self.sample.nobs))))
        groups, signs = np.arange(numbers.max() + 1), np.ones(numbers.max() + 1)
        if len(groups) > MOST_MULTIPLIERS:
            groups = rng.permutation(groups) % MOST_MULTIPLIERS
            signs = rng.choice([-1.0, 1.0], len(groups))
        sums = group_sums(groups[numbers], signs[numbers])
        multipliers = rng.standard_normal((reps, sums.shape[0])).T
        errors = np.empty((self.n_arms, len(steps), reps))
        for arm in range(self.n_arms):
            for positions, block in self._blocks(arm, steps):
                errors[arm, positions] = (sums @ totals(block.T)).T @ multipliers
        return errors

    def _blocks(self, arm: int, steps: Ints, size: int = 32) -> Iterator[tuple[slice, Floats]]:
        columns = self.columns(arm, steps)
        for start in range(0, len(steps), size):
            yield slice(start, start + size), np.stack(list(itertools.islice(columns, size)))
