"""Weighted Kaplan-Meier curves with influence-based variances, without an n-by-K array.

The derivative of S_k in the weight of subject i is S_k times one of two numbers: `on_exit`,
the subject's own, once they have left, and `greenwood`, common to all, while they are at risk.
Every sum over subjects is therefore a pair of cumulative sums over the order of leaving.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.estimators.curves import InfluenceCurves
from wsurv.estimators.influence import by_cluster, group_sums
from wsurv.estimators.risk import ArmRisk, RiskTable, tail_sums
from wsurv.estimators.weighting import Weighting
from wsurv.inputs.design import row_blocks
from wsurv.inputs.sample import Sample


class _Exits:
    """An arm's subjects, grouped by the first of `steps` at which they have left."""

    def __init__(self, arm: ArmRisk, steps: Ints) -> None:
        self.arm = arm
        self.group = np.searchsorted(steps, np.arange(len(arm.events)))[arm.step]
        self.size = len(steps) + 1
        self.greenwood = arm.greenwood[steps]

    def sums(self, weights: Floats, matrix: Floats, rows: Ints) -> Floats:
        """Sum ``weights * matrix[rows]`` times the derivative of log survival at each step."""

        def grouped(values: Floats) -> Floats:
            shape = (self.size, len(matrix))
            return np.asarray(sparse.coo_array((values, (self.group, rows)), shape=shape) @ matrix)

        total = tail_sums(grouped(weights))[:-1]
        total *= self.greenwood[:, None]
        left = grouped(weights * self.arm.on_exit)[:-1]
        total += np.cumsum(left, axis=0, out=left)
        return total

    def squares(self, weights: Floats) -> Floats:
        """Sum the squares of `weights` times the derivative of log survival at each step."""
        left = np.bincount(self.group, (weights * self.arm.on_exit) ** 2, self.size)
        staying = tail_sums(np.bincount(self.group, weights**2, self.size).astype(float))
        return np.cumsum(left)[:-1] + self.greenwood**2 * staying[:-1]


class KaplanMeierCurves(InfluenceCurves):
    """The curves of any weighting, under any variance that has an `InfluenceMap`."""

    def __init__(
        self, sample: Sample, risk: RiskTable, weighting: Weighting, cov_type: str
    ) -> None:
        super().__init__(sample, risk)
        self.maps = [weighting.influence_map(arm, cov_type) for arm in (0, 1)]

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
        return exits.sums(np.ones(len(terms)), terms, np.arange(len(terms)))

    def pointwise(self, steps: Ints) -> Floats:
        # Influence is a direct part plus a low-rank part, loadings @ params: expand the square.
        exits = [_Exits(arm, steps) for arm in self.risk.arms]
        params = [
            exit.sums(step.regression, step.basis, step.rows) @ step.inverse
            for exit, step in zip(exits, self.maps, strict=True)
        ]
        covariance = self._direct_products(exits)
        for a, b in itertools.product((0, 1), repeat=2):
            if params[b].shape[1]:
                scale, loadings = self._loadings[b]
                units = self._unit_of(self.maps[a].rows)
                cross = exits[a].sums(self.maps[a].direct * scale[units], loadings, units)
                cross += params[a] @ self._loading_products[a, b] / 2
                shared = np.einsum("kj,kj->k", cross, params[b])
                covariance[a, b] += shared
                covariance[b, a] += shared
        covariance += self._centering(exits)
        survival = self.estimate(steps)
        return covariance * survival * survival[:, None]

    def _unit_of(self, rows: Ints) -> Ints:
        return rows if self.sample.cluster is None else self.sample.cluster[rows]

    @cached_property
    def _loadings(self) -> list[tuple[Floats, Floats]]:
        """Each arm's loadings per independent unit, as a scale and a matrix to spare a copy."""
        cluster = self.sample.cluster
        if cluster is None:
            return [(step.spread, step.basis) for step in self.maps]
        summed = [group_sums(cluster, step.spread) @ step.basis for step in self.maps]
        return [(np.ones(len(matrix)), matrix) for matrix in summed]

    @cached_property
    def _loading_products(self) -> dict[tuple[int, int], Floats]:
        width = self.maps[0].basis.shape[1]
        total = np.zeros((width + self.maps[1].basis.shape[1],) * 2)
        for rows in row_blocks(len(self._loadings[0][0]), width):
            both = np.hstack([scale[rows, None] * matrix[rows] for scale, matrix in self._loadings])
            total += both.T @ both
        parts = slice(0, width), slice(width, None)
        return {(a, b): total[parts[a], parts[b]] for a in (0, 1) for b in (0, 1)}

    def _direct_products(self, exits: list[_Exits]) -> Floats:
        if self.sample.cluster is not None:
            direct = [step.direct for step in self.maps]
            return _cluster_products(exits, direct, self.sample.cluster)
        squares = [exit.squares(step.direct) for exit, step in zip(exits, self.maps, strict=True)]
        return np.eye(2)[:, :, None] * np.stack(squares)

    def _centering(self, exits: list[_Exits]) -> Floats | float:
        """Return what taking off the total influence adds to the covariance."""
        centered = [step.centering is not None for step in self.maps]
        shares = self.maps[centered[1]].centering
        if shares is None:
            return 0.0
        unit_shares = by_cluster(shares, self.sample.cluster)
        multipliers = np.ones((len(shares), 2))
        multipliers[:, 1] = unit_shares[self._unit_of(np.arange(len(shares)))]
        sums = np.stack([self._project_log(a, exits[a], multipliers, False) for a in (0, 1)])
        total = sums[:, :, 0] * np.array(centered)[:, None]
        half = total[:, None] * (total * (unit_shares @ unit_shares) / 2 - sums[:, :, 1])
        return half + half.transpose(1, 0, 2)


def _cluster_products(exits: list[_Exits], direct: list[Floats], cluster: Ints) -> Floats:
    """Sum over clusters the products of their direct influence on the arms' log survival.

    A cluster's influence on an arm is ``left + greenwood * staying``, and these two sums change
    only when a member leaves. So follow each cluster through its exits and add up the changes.
    """
    group = np.empty(len(cluster), dtype=int)
    change = np.zeros((2, 2, len(cluster)))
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

    products = np.zeros((2, 2, exits[0].size - 1))
    for a, b, i, j in itertools.product((0, 1), repeat=4):
        gain = after[a, i] * after[b, j] - before[a, i] * before[b, j]
        gains = np.bincount(group, gain, exits[0].size).astype(float)
        # Sum from the side where the product is 0, which keeps small values accurate.
        level = -tail_sums(gains) if i or j else np.cumsum(gains)
        products[a, b] += level[:-1] * exits[a].greenwood ** i * exits[b].greenwood ** j
    return products
