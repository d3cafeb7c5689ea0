"""The Kaplan-Meier curves of a risk table, with variances from their influence."""

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.design import row_blocks
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import InfluenceCurves, paired
from wsurv.estimators.curves.periods import PeriodExits, period_cluster_products
from wsurv.estimators.exits import Exits, direct_products
from wsurv.estimators.influence import Coefficients, by_cluster, group_sums
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.basis import cross_product

_CELLS = 1 << 16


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

    def of_table(self, risk: RiskTable) -> "KaplanMeierCurves":
        """Return the curves of another event in the same subjects, sharing the weights' work."""
        curves = copy.copy(self)
        curves.risk = risk
        return curves

    def influence(self, arm: int, steps: Ints, coefficients: Floats) -> Floats:
        return self.maps[arm](Exits(self.risk.arms[arm], steps).terms(coefficients))

    def project(self, arm: int, steps: Ints, multipliers: Floats) -> Floats:
        return self._project(arm, Exits(self.risk.arms[arm], steps), multipliers, True)

    def _project(self, arm: int, exits: Exits, multipliers: Floats, centered: bool) -> Floats:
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
        exits = [Exits(arm, steps) for arm in self.risk.arms]
        return self._completed(exits, self._direct_products(exits), pairs)

    def period_covariance(self, steps: Ints) -> Floats:
        """Return the arms' covariance of the change in log survival up to each of `steps`."""
        exits = [PeriodExits(arm, steps) for arm in self.risk.arms]
        if self.sample.cluster is None:
            direct = self._direct_products(exits)
        else:
            weights = [own.direct for own in self.maps]
            direct = period_cluster_products(exits, weights, self.sample.cluster)
        return self._completed(
            exits, direct, list(itertools.product(range(self.n_arms), range(self.n_arms)))
        )

    def _completed(
        self, exits: Sequence[Exits], direct: Floats, pairs: list[tuple[int, int]]
    ) -> Floats:
        """Add the centering and the estimation of the weights to the `direct` products."""
        covariance = direct + self._centering(exits)
        if width := max(len(influence_map.inverse) for influence_map in self.maps):
            blocks = row_blocks(exits[0].size - 1, width, _CELLS)
            covariance += self._estimation_products(exits, pairs, blocks)
        return covariance

    def _estimation_products(
        self, exits: Sequence[Exits], pairs: list[tuple[int, int]], blocks: list[slice]
    ) -> Floats:
        """Return what the estimation of the weights adds to the covariance.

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

    def _direct_products(self, exits: Sequence[Exits]) -> Floats:
        return direct_products(exits, [own.direct for own in self.maps], self.sample.cluster)

    def _centering(self, exits: Sequence[Exits]) -> Floats | float:
        """Return what taking off the total influence adds to the covariance."""
        centered = [own.centering is not None for own in self.maps]
        shares = self.maps[int(np.argmax(centered))].centering
        if shares is None:
            return 0.0
        unit_shares = by_cluster(shares, self.sample.cluster)
        multipliers = np.ones((len(shares), 2))
        multipliers[:, 1] = unit_shares[self._unit_of(np.arange(len(shares)))]
        sums = np.stack([self._project(a, x, multipliers, False) for a, x in enumerate(exits)])
        total = sums[:, :, 0] * np.array(centered)[:, None]
        half = total[:, None] * (total * (unit_shares @ unit_shares) / 2 - sums[:, :, 1])
        return half + half.transpose(1, 0, 2)


def _side_by_side(series: Iterable[Iterator[Floats]]) -> Iterator[Floats]:
    """Join the blocks of several series, column-wise."""
    return (x[0] if len(x) == 1 else np.hstack(x) for x in zip(*series, strict=True))
