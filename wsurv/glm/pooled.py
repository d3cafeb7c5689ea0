"""Pooled logistic regression, with an intercept per period and shared slopes.

The person-period table is never built. Its cells are computed a tile at a time, and the
intercepts, whose block of the information is diagonal, are eliminated from each linear system.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.glm.algebra import gram, inverse, inverse_root
from wsurv.glm.newton import RUNAWAY_STEP, Solution, Status, trial_steps

_MAX_ITERATIONS = 200
# The fit has converged when every score is below this share of the total weight of the failures.
_SCORE_TOLERANCE = 1e-11
# If the information in some direction falls below this share of its value at the start, the
# coefficients are going to infinity in that direction.
_FLAT = 1e-10
# A tile is small enough to stay in the processor's cache.
_TILE_PERIODS, _TILE_CELLS = 128, 1 << 15


def odds(logit: Floats) -> Floats:
    """Exponentiate in place, clipped to avoid overflow and the slow subnormal numbers."""
    return np.exp(np.clip(logit, -300, 300, out=logit), out=logit)


@dataclass(frozen=True, eq=False)
class Information:
    """The information matrix in three blocks.

    `diagonal` is the block of the periods' intercepts, `corner` that of the slopes, and `cross` has
    a row for each intercept and a column for each slope.
    """

    diagonal: Floats
    cross: Floats
    corner: Floats

    @cached_property
    def profile(self) -> Floats:
        """The information on the slopes, once the intercepts are eliminated."""
        return self.corner - (self.cross.T / self.diagonal) @ self.cross

    @cached_property
    def _slope_covariance(self) -> Floats:
        return inverse(self.profile) if self.profile.size else self.profile

    def solve(self, right: Floats) -> Floats:
        """Solve for each column of `right`, whose rows are the intercepts and then the slopes."""
        by_period, by_term = np.split(right, [len(self.diagonal)])
        alone = by_period / self.diagonal[:, None]
        slopes = self._slope_covariance @ (by_term - self.cross.T @ alone)
        return np.vstack([alone - self.cross @ slopes / self.diagonal[:, None], slopes])


@dataclass(frozen=True, eq=False)
class PooledLogit:
    """The model ``logit hazard[i, j] = intercept[j] + terms[i] @ slopes``.

    Subject i gets through the first ``survived[i]`` periods, and then fails in the next or
    leaves. Rows are in descending order of `survived`. Every period has a failure and a
    survivor, and the standardised `terms` are independent among those at risk in the first.
    Parameter vectors hold the intercepts, then the slopes.
    """

    terms: Floats
    weights: Floats
    survived: Ints
    failed: Bools
    n_periods: int

    @cached_property
    def _failures(self) -> Floats:
        return self._by_period(self.weights[self.failed])

    def _by_period(self, of_failed: Floats) -> Floats:
        return np.bincount(self.survived[self.failed], of_failed, self.n_periods).astype(float)

    def fit(self) -> Solution:
        """Maximise the weighted likelihood by damped Newton steps from the fit without slopes."""
        leaving = np.bincount(self.survived, self.weights, self.n_periods + 1)
        survivors = np.cumsum(leaving[::-1])[::-1][1:]
        params = np.append(np.log(self._failures / survivors), np.zeros(self.terms.shape[1]))
        if not self.terms.size:
            return Solution(Status.MINIMUM, params, np.zeros_like(params), 0)
        total = self._failures.sum()
        loss, score, information = self._evaluate(params)
        root = inverse_root(information.profile)
        for iteration in range(1, _MAX_ITERATIONS + 1):
            step = information.solve(score[:, None])[:, 0]
            reach = np.abs(self.terms @ step[self.n_periods :]).max()
            if np.abs(score).max() < _SCORE_TOLERANCE * total:
                if reach > RUNAWAY_STEP:
                    return Solution(Status.RUNAWAY, params, step, iteration)
                shares, axes = np.linalg.eigh(root.T @ information.profile @ root)
                if (shares < _FLAT).any():
                    flat = np.append(np.zeros(self.n_periods), root @ axes[:, 0])
                    return Solution(Status.RUNAWAY, params, flat, iteration)
                return Solution(Status.MINIMUM, params + step, step, iteration)

            trust = 10 + np.abs(params).max()
            longest = trust / max(reach, np.abs(step).max(), trust)
            for size, enough in trial_steps(longest, loss, -float(score @ step), total):
                if (trial := self._evaluate(params + size * step))[0] <= enough:
                    break
            else:
                break
            params, (loss, score, information) = params + size * step, trial
        return Solution(Status.NO_SOLUTION, params, step, iteration)

    def _survived_odds(self, params: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield rows, periods and the odds of failure, which are 0 in periods not survived."""
        linear = self.terms @ params[self.n_periods :]
        for periods in row_blocks(self.n_periods, 1, _TILE_PERIODS):
            numbers = np.arange(periods.start, periods.stop)
            present = int(np.count_nonzero(self.survived > periods.start))
            for rows in row_blocks(present, len(numbers), _TILE_CELLS):
                tile = odds(linear[rows, None] + params[periods])
                if self.survived[rows.stop - 1] < periods.stop:
                    tile *= numbers < self.survived[rows, None]
                yield rows, periods, tile

    def _failure_logit(self, params: Floats) -> Floats:
        linear = self.terms @ params[self.n_periods :]
        return linear[self.failed] + params[self.survived[self.failed]]

    def _evaluate(self, params: Floats) -> tuple[float, Floats, Information]:
        """Return minus the log likelihood, the score and the information."""
        weights, failed = self.weights, self.failed
        weighted = weights[:, None] * self.terms
        logit = self._failure_logit(params)
        loss = float(weights[failed] @ np.logaddexp(0, -logit))
        residual, curvature = np.zeros((2, len(weights)))
        residual[failed] = expit(-logit)
        curvature[failed] = expit(logit) * residual[failed]
        by_period = self._by_period((weights * residual)[failed])
        # The ridge is below rounding error unless the period is perfectly separated.
        diagonal = self._by_period((weights * curvature)[failed]) + 1e-16 * self._failures
        cross = np.column_stack(
            [np.empty((self.n_periods, 0))]
            + [self._by_period(curvature[failed] * term) for term in weighted[failed].T]
        )
        for rows, periods, tile in self._survived_odds(params):
            ones = np.ones(tile.shape[1])
            survival = 1 + tile
            loss += float(weights[rows] @ np.log(survival) @ ones)
            np.reciprocal(survival, out=survival)
            hazard = np.multiply(tile, survival, out=tile)
            variance = np.multiply(hazard, survival, out=survival)
            residual[rows] -= hazard @ ones
            by_period[periods] -= weights[rows] @ hazard
            curvature[rows] += variance @ ones
            diagonal[periods] += weights[rows] @ variance
            cross[periods] += variance.T @ weighted[rows]
        information = Information(diagonal, cross, gram(self.terms, weights * curvature))
        return loss, np.append(by_period, residual @ weighted), information

    def information(self, params: Floats) -> Information:
        return self._evaluate(params)[2]

    def scores(self, params: Floats, directions: Floats) -> Floats:
        """Return each subject's unweighted score along each column of `directions`."""
        by_period, by_term = np.split(directions, [self.n_periods])
        residual = np.zeros(len(self.weights))
        residual[self.failed] = expit(-self._failure_logit(params))
        scores = np.zeros((len(residual), directions.shape[1]))
        scores[self.failed] = residual[self.failed, None] * by_period[self.survived[self.failed]]
        for rows, periods, tile in self._survived_odds(params):
            tile /= 1 + tile
            residual[rows] -= tile.sum(axis=1)
            scores[rows] -= tile @ by_period[periods]
        scores += (residual[:, None] * self.terms) @ by_term
        return scores

    def gradient(self, params: Floats, terms: Floats, values: Floats, spans: Ints) -> Floats:
        """Differentiate weighted sums of cumulative hazards in the parameters.

        Sum k is ``values[:, k] @ -log(survival through the first spans[k] periods)``, over any
        subjects, whose rows are `terms`.
        """
        linear = terms @ params[self.n_periods :]
        gradient = np.zeros((len(params), len(spans)))
        cumulative = np.zeros_like(values)
        for periods in row_blocks(min(spans.max(), self.n_periods), 1, _TILE_PERIODS):
            within = (np.arange(periods.start, periods.stop)[:, None] < spans).astype(float)
            for rows in row_blocks(len(linear), len(within), _TILE_CELLS):
                hazard = odds(linear[rows, None] + params[periods])
                hazard /= 1 + hazard
                gradient[periods] += hazard.T @ values[rows]
                cumulative[rows] += hazard @ within
            gradient[periods] *= within
        cumulative *= values
        gradient[self.n_periods :] = terms.T @ cumulative
        return gradient
