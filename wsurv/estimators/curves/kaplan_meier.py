"""Weighted Kaplan-Meier curves with influence-based variances, without an n-by-K array.

The derivative of S_k in the weight of subject i is S_k times one of two numbers: `on_exit`,
the subject's own, once they have left, and `greenwood`, common to all, while they are at risk.
Every sum over subjects is therefore a pair of cumulative sums over the order of leaving.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.design import row_blocks
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import InfluenceCurves, paired
from wsurv.estimators.influence import Coefficients, by_cluster, group_sums
from wsurv.estimators.risk import ArmRisk, RiskTable, tail_sums
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.basis import cross_product

_CELLS = 1 << 16


class _Exits:
    """An arm's subjects, grouped by the first of `steps` at which they have left."""

    def __init__(self, arm: ArmRisk, steps: Ints) -> None:
        self.arm = arm
        self.group = np.searchsorted(steps, np.arange(len(arm.events)))[arm.step]
        self.size = len(steps) + 1
        self.greenwood = arm.greenwood[steps]

    @functools.cached_property
    def _order(self) -> tuple[Ints, Ints]:
        """The subjects in order of leaving, and where each group starts among them."""
        starts = np.cumsum(np.bincount(self.group + 1, minlength=self.size + 1))
        return np.argsort(self.group), starts

    def sums(
        self, weights: Floats, matrix: Floats, rows: Ints, blocks: list[slice]
    ) -> Iterator[Floats]:
        """Sum ``weights * matrix[rows]`` times the derivative of log survival at each step.

        The steps come in `blocks`, small enough for the cumulative sums to stay in the cache.
        """
        order, starts = self._order
        staying = np.bincount(rows, weights, len(matrix)) @ matrix
        left = np.zeros(matrix.shape[1])
        rows, weights, on_exit = rows[order], weights[order], self.arm.on_exit[order]
        for block in blocks:
            bounds = starts[block.start : block.stop + 1]
            leaving = slice(bounds[0], bounds[-1])
            layout, shape = (rows[leaving], bounds - bounds[0]), (len(bounds) - 1, len(matrix))
            gone, own = (
                np.cumsum(sparse.csr_array((values, *layout), shape=shape) @ matrix, axis=0)
                for values in (weights[leaving], weights[leaving] * on_exit[leaving])
            )
            yield left + own + self.greenwood[block, None] * (staying - gone)
            left, staying = left + own[-1], staying - gone[-1]

    def squares(self, weights: Floats) -> Floats:
        """Sum the squares of `weights` times the derivative of log survival at each step."""
        left = np.bincount(self.group, (weights * self.arm.on_exit) ** 2, self.size)
        staying = tail_sums(np.bincount(self.group, weights**2, self.size).astype(float))
        return np.cumsum(left)[:-1] + self.greenwood**2 * staying[:-1]


class _PeriodExits(_Exits):
    """The same sums for the change in log survival from each of `steps` to the next."""

    @functools.cached_property
    def gain(self) -> Floats:
        """The derivative for a subject who stays through the period."""
        return np.diff(self.greenwood, prepend=0.0)

    @functools.cached_property
    def on_leaving(self) -> Floats:
        """Each subject's derivative in the period in which they leave. Later it is 0."""
        return self.arm.on_exit - np.append(0.0, self.greenwood)[self.group]

    def sums(
        self, weights: Floats, matrix: Floats, rows: Ints, blocks: list[slice]
    ) -> Iterator[Floats]:
        previous: Floats = np.zeros((1, matrix.shape[1]))
        for block in super().sums(weights, matrix, rows, blocks):
            yield np.diff(block, axis=0, prepend=previous)
            previous = block[-1:]

    def squares(self, weights: Floats) -> Floats:
        leaving = np.bincount(self.group, (weights * self.on_leaving) ** 2, self.size)
        staying = tail_sums(np.bincount(self.group, weights**2, self.size).astype(float))
        return leaving[:-1] + self.gain**2 * staying[:-1]


class KaplanMeierCurves(InfluenceCurves):
    """The curves of any weighting, under any variance that has an `InfluenceMap`."""

    def __init__(
        self, sample: Sample, risk: RiskTable, weighting: Weighting, cov_type: str
    ) -> None:
        super().__init__(sample, risk)
        self.maps = [weighting.influence_map(arm, cov_type) for arm in range(self.n_arms)]
        self._products: dict[tuple[int, int], Floats] = {}

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([arm.survival[steps] for arm in self.risk.arms])

    def influence(self, arm: int, steps: Ints, coefficients: Floats) -> Floats:
        exits = _Exits(self.risk.arms[arm], steps)
        scaled = exits.arm.survival[steps, None] * coefficients
        padding = np.zeros((1, coefficients.shape[1]))
        while_at_risk = np.cumsum(np.vstack([padding, scaled * exits.greenwood[:, None]]), axis=0)
        after_exit = tail_sums(np.vstack([padding, scaled]))
        terms = while_at_risk[exits.group] + exits.arm.on_exit[:, None] * after_exit[exits.group]
        return self.maps[arm](terms)

    def project(self, arm: int, steps: Ints, multipliers: Floats) -> Floats:
        exits = _Exits(self.risk.arms[arm], steps)
        return exits.arm.survival[steps, None] * self._project_log(arm, exits, multipliers, True)

    def _project_log(self, arm: int, exits: _Exits, multipliers: Floats, centered: bool) -> Floats:
        terms = self.maps[arm].transposed(multipliers, centered=centered)
        blocks = row_blocks(exits.size - 1, terms.shape[1], _CELLS)
        return np.vstack([*exits.sums(np.ones(len(terms)), terms, np.arange(len(terms)), blocks)])

    def pointwise(self, steps: Ints) -> Floats:
        return self._covariance(
            steps, list(itertools.product(range(self.n_arms), range(self.n_arms)))
        )

    def variances(self, steps: Ints) -> Floats:
        return np.diagonal(self._covariance(steps, [(a, a) for a in range(self.n_arms)])).T

    def _covariance(self, steps: Ints, pairs: list[tuple[int, int]]) -> Floats:
        """Return `pointwise`, complete only for these `pairs` of arms."""
        width = max(len(influence_map.inverse) for influence_map in self.maps)
        if 4 * len(steps) < width:
            # For a few steps, their influence itself costs less than a product of the terms.
            return paired(
                self.joint(steps, np.stack([np.eye(len(steps))] * self.n_arms)), self.n_arms
            )
        exits = [_Exits(arm, steps) for arm in self.risk.arms]
        survival = self.estimate(steps)
        return (
            self._log_covariance(exits, self._direct_products(exits), pairs)
            * survival
            * survival[:, None]
        )

    def period_covariance(self, steps: Ints) -> Floats:
        """Return the arms' covariance of the change in log survival up to each of `steps`."""
        exits = [_PeriodExits(arm, steps) for arm in self.risk.arms]
        if self.sample.cluster is None:
            direct = self._direct_products(exits)
        else:
            weights = [own.direct for own in self.maps]
            direct = _period_cluster_products(exits, weights, self.sample.cluster)
        return self._log_covariance(
            exits, direct, list(itertools.product(range(self.n_arms), range(self.n_arms)))
        )

    def _log_covariance(
        self, exits: Sequence[_Exits], direct: Floats, pairs: list[tuple[int, int]]
    ) -> Floats:
        """Add the centering and the estimation of the weights to the `direct` products."""
        covariance = direct + self._centering(exits)
        if width := max(len(influence_map.inverse) for influence_map in self.maps):
            blocks = row_blocks(exits[0].size - 1, width, _CELLS)
            covariance += self._estimation_products(exits, pairs, blocks)
        return covariance

    def _estimation_products(
        self, exits: Sequence[_Exits], pairs: list[tuple[int, int]], blocks: list[slice]
    ) -> Floats:
        """Return what the estimation of the weights adds to the covariance of log survival.

        Influence is a direct part plus ``loadings @ params``. This is the expanded square,
        without the products of the direct parts.
        """
        moments = [
            _side_by_side(exit.sums(x.slope, x.basis, own.rows, blocks) for x in own.fitted)
            for exit, own in zip(exits, self.maps, strict=True)
        ]
        crossed = {}
        for a, b in pairs:
            units = self._unit_of(self.maps[a].rows)
            crossed[a, b] = _side_by_side(
                exits[a].sums(self.maps[a].direct * scale[units], loadings, units, blocks)
                for scale, loadings in self._loadings[b]
            )
        fitted = [arm for arm, own in enumerate(self.maps) if own.fitted]
        products = np.zeros((self.n_arms, self.n_arms, exits[0].size - 1))
        for block in blocks:
            params = {a: next(moments[a]) @ self.maps[a].inverse for a in fitted}
            for a, b in (pair for pair in pairs if pair[1] in fitted):
                half = next(crossed[a, b])
                if a in fitted:
                    half += params[a] @ self._loading_product(a, b) / 2
                products[a, b, block] = np.einsum("kj,kj->k", half, params[b])
        return products + products.transpose(1, 0, 2)

    def _unit_of(self, rows: Ints) -> Ints:
        return rows if self.sample.cluster is None else self.sample.cluster[rows]

    @functools.cached_property
    def _loadings(self) -> list[list[tuple[Floats, Floats]]]:
        """Each fit's loadings per independent unit, as a scale and a matrix to spare a copy."""

        def loadings(fit: Coefficients) -> tuple[Floats, Floats]:
            if self.sample.cluster is None:
                return fit.residual, fit.basis
            summed = group_sums(self.sample.cluster, fit.residual) @ fit.basis
            return np.ones(len(summed)), summed

        return [[loadings(fit) for fit in own.fitted] for own in self.maps]

    def _loading_product(self, a: int, b: int) -> Floats:
        if a > b:
            return self._loading_product(b, a).T
        if (a, b) not in self._products:
            blocks: list[list[Floats]] = [[] for _ in self._loadings[a]]
            for i, (first, left) in enumerate(self._loadings[a]):
                for j, (second, right) in enumerate(self._loadings[b]):
                    known = a == b and j < i
                    blocks[i].append(
                        blocks[j][i].T if known else cross_product(left, right, first * second)
                    )
            self._products[a, b] = np.block(blocks)
        return self._products[a, b]

    def _direct_products(self, exits: Sequence[_Exits]) -> Floats:
        if self.sample.cluster is not None:
            direct = [own.direct for own in self.maps]
            return _cluster_products(exits, direct, self.sample.cluster)
        squares = [exit.squares(own.direct) for exit, own in zip(exits, self.maps, strict=True)]
        return np.eye(self.n_arms)[:, :, None] * np.stack(squares)

    def _centering(self, exits: Sequence[_Exits]) -> Floats | float:
        """Return what taking off the total influence adds to the covariance."""
        centered = [own.centering is not None for own in self.maps]
        shares = self.maps[int(np.argmax(centered))].centering
        if shares is None:
            return 0.0
        unit_shares = by_cluster(shares, self.sample.cluster)
        multipliers = np.ones((len(shares), 2))
        multipliers[:, 1] = unit_shares[self._unit_of(np.arange(len(shares)))]
        sums = np.stack([self._project_log(a, x, multipliers, False) for a, x in enumerate(exits)])
        total = sums[:, :, 0] * np.array(centered)[:, None]
        half = total[:, None] * (total * (unit_shares @ unit_shares) / 2 - sums[:, :, 1])
        return half + half.transpose(1, 0, 2)


def _side_by_side(series: Iterable[Iterator[Floats]]) -> Iterator[Floats]:
    """Join the blocks of several series, column-wise."""
    return (x[0] if len(x) == 1 else np.hstack(x) for x in zip(*series, strict=True))


def _cluster_products(exits: Sequence[_Exits], direct: list[Floats], cluster: Ints) -> Floats:
    """Sum over clusters the products of their direct influence on the arms' log survival.

    A cluster's influence on an arm is ``left + greenwood * staying``, and these two sums change
    only when a member leaves. So follow each cluster through its exits and add up the changes.
    """
    group = np.empty(len(cluster), dtype=int)
    change = np.zeros((len(exits), 2, len(cluster)))
    for arm, exit in enumerate(exits):
        group[exit.arm.rows] = exit.group
        change[arm][:, exit.arm.rows] = direct[arm] * exit.arm.on_exit, -direct[arm]
    order = np.lexsort((group, cluster))
    group, change, cluster = group[order], change[:, :, order], cluster[order]
    last = np.cumsum(np.bincount(cluster)) - 1
    after = np.cumsum(change, axis=2)
    at_end = after[:, :, last]
    # Nobody has left before a cluster's first exit, and nobody stays after its last.
    after[:, 0] -= np.pad(at_end[:, 0, :-1], ((0, 0), (1, 0)))[:, cluster]
    after[:, 1] -= at_end[:, 1, cluster]
    before = after - change

    arms = range(len(exits))
    products = np.zeros((len(exits), len(exits), exits[0].size - 1))
    for a, b, i, j in itertools.product(arms, arms, range(2), range(2)):
        gain = after[a, i] * after[b, j] - before[a, i] * before[b, j]
        gains = np.bincount(group, gain, exits[0].size).astype(float)
        # Sum from the side where the product is 0, which keeps small values accurate.
        level = -tail_sums(gains) if i or j else np.cumsum(gains)
        products[a, b] += level[:-1] * exits[a].greenwood ** i * exits[b].greenwood ** j
    return products


def _period_cluster_products(
    exits: Sequence[_PeriodExits], direct: list[Floats], cluster: Ints
) -> Floats:
    """The same for the change in each period: ``leaving + gain * staying`` for each cluster."""
    size, group = exits[0].size, np.empty(len(cluster), dtype=int)
    for exit in exits:
        group[exit.arm.rows] = exit.group
    # A cell holds the members of one cluster who leave in one period.
    cells, cell = np.unique(cluster.astype(np.int64) * size + group, return_inverse=True)
    owner, period = np.divmod(cells, size)
    last = np.searchsorted(owner, owner, side="right") - 1
    before, after = [], []
    for exit, weights in zip(exits, direct, strict=True):
        own, gain = cell[exit.arm.rows], np.append(exit.gain, 0.0)[period]
        gone = np.bincount(own, weights, len(cells)).astype(float)
        later = tail_sums(gone)
        staying = later - later[last]
        leaving = np.bincount(own, weights * exit.on_leaving, len(cells))
        before.append(staying + gone)
        after.append((staying, leaving + gain * staying, gain * staying))

    products = np.zeros((len(exits), len(exits), size - 1))
    for a, b in itertools.product(range(len(exits)), repeat=2):
        stays, whole, through = (x * y for x, y in zip(after[a], after[b], strict=True))
        losses = np.bincount(period, before[a] * before[b] - stays, size).astype(float)
        products[a, b] = exits[a].gain * exits[b].gain * tail_sums(losses)[:-1]
        products[a, b] += np.bincount(period, whole - through, size)[:-1]
    return products
