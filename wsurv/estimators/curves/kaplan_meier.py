"""The Kaplan-Meier curves of a risk table, with variances from their influence."""

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.design import CACHED, row_blocks
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import InfluenceCurves, gaussian, paired
from wsurv.estimators.curves.periods import PeriodExits, period_products
from wsurv.estimators.exits import Exits, direct_covariance, direct_products
from wsurv.estimators.influence import Coefficients, by_cluster, group_sums
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.basis import Matrix, cross_product

# Some arms, each with its subjects in order of leaving, on the same steps.
ByArm: TypeAlias = Mapping[int, Exits]
# Two arms, a block of steps, and two matrices with a row for each of those. The covariance of the
# first arm at one step with the second at another gains the product of their rows, and vice versa.
Correction: TypeAlias = tuple[int, int, slice, Floats, Floats]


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

    def pointwise(self, steps: Ints) -> Floats:
        if self._are_few(steps):
            picks = np.stack([np.eye(len(steps))] * self.n_arms)
            return paired(self.joint(steps, picks), self.n_arms)
        return self._pointwise({a: Exits(arm, steps) for a, arm in enumerate(self.risk.arms)})

    def variances(self, steps: Ints) -> Floats:
        if self._are_few(steps):
            return super().variances(steps)
        variances = np.empty((self.n_arms, len(steps)))
        for a, arm in enumerate(self.risk.arms):
            # An arm's variance changes only at its own events.
            changes = np.diff(np.cumsum(arm.events > 0)[steps], prepend=-1) > 0
            distinct = self._pointwise({a: Exits(arm, steps[changes])})[0, 0]
            variances[a] = distinct[np.cumsum(changes) - 1]
        return variances

    def _are_few(self, steps: Ints) -> bool:
        """For a few steps, their influence itself costs less than a product of the terms."""
        return 4 * len(steps) < self._width

    @property
    def _width(self) -> int:
        return max(len(influence_map.inverse) for influence_map in self.maps)

    def _pointwise(self, exits: ByArm) -> Floats:
        direct = [self.maps[arm].direct for arm in exits]
        return self._completed(
            exits, direct_products([*exits.values()], direct, self.sample.cluster)
        )

    def period_covariance(self, steps: Ints) -> Floats:
        """Return the arms' covariance of the change in log survival up to each of `steps`."""
        exits = {a: PeriodExits(arm, steps) for a, arm in enumerate(self.risk.arms)}
        if self.sample.cluster is None and self.sample.entry is None:
            return self._pointwise(exits)
        direct = [own.direct for own in self.maps]
        return self._completed(exits, period_products([*exits.values()], direct, self._units))

    def _completed(self, exits: ByArm, covariance: Floats) -> Floats:
        """Add `_corrections` to the `covariance` of the direct parts at each step."""
        place = {arm: position for position, arm in enumerate(exits)}
        blocks = row_blocks(covariance.shape[2], self._width, CACHED)
        for a, b, block, left, right in self._corrections(exits, blocks):
            half = np.einsum("kj,kj->k", left, right)
            covariance[place[a], place[b], block] += half
            covariance[place[b], place[a], block] += half
        return covariance

    def draw(self, steps: Ints, rng: np.random.Generator, reps: int) -> Floats:
        """Draw from the covariance between all `steps`, whose size must be moderate."""
        exits = {a: Exits(arm, steps) for a, arm in enumerate(self.risk.arms)}
        direct = [own.direct for own in self.maps]
        covariance = direct_covariance([*exits.values()], direct, self._units)
        for a, b, _, left, right in self._corrections(exits, [slice(0, len(steps))]):
            half = left @ right.T
            covariance[a, b] += half
            covariance[b, a] += half.T
        joint = covariance.transpose(0, 2, 1, 3).reshape(self.n_arms * len(steps), -1)
        return gaussian(joint, rng, reps).reshape(self.n_arms, len(steps), reps)

    def _corrections(self, exits: ByArm, blocks: list[slice]) -> Iterator[Correction]:
        """Yield what the covariance holds beside the products of the direct parts."""
        yield from self._for_centering(exits)
        yield from self._for_estimation(exits, blocks)

    def _for_estimation(self, exits: ByArm, blocks: list[slice]) -> Iterator[Correction]:
        """Influence is a direct part plus ``loadings @ params``. This expands its square."""
        fitted = [arm for arm in exits if self.maps[arm].fitted]
        moments = {
            a: _side_by_side(
                exits[a].sums(x.slope, x.basis, self.maps[a].rows, blocks)
                for x in self.maps[a].fitted
            )
            for a in fitted
        }
        crossed = {}
        for a, b in itertools.product(exits, fitted):
            units = self._unit_of(self.maps[a].rows)
            crossed[a, b] = _side_by_side(
                exits[a].sums(self.maps[a].direct * scale[units], loadings, units, blocks)
                for scale, loadings in self._loadings[b]
            )
        for block in blocks:
            params = {a: next(moments[a]) @ self.maps[a].inverse for a in fitted}
            for (a, b), series in crossed.items():
                left = next(series)
                if a in fitted:
                    left += params[a] @ self._loading_product(a, b) / 2
                yield a, b, block, left, params[b]

    def _for_centering(self, exits: ByArm) -> Iterator[Correction]:
        """Each unit's influence loses its share of the total. This expands that square."""
        centered = {a: x for a in exits if (x := self.maps[a].centering) is not None}
        if not centered:
            return
        shares = by_cluster(next(iter(centered.values())), self.sample.cluster)
        if self.sample.cluster is None and np.ptp(shares) == 0:
            totals = {a: self._weighted_total(a, exits[a], np.ones(len(shares))) for a in exits}
            shared = {a: shares[0] * total for a, total in totals.items()}
        else:
            ones = np.ones(self.sample.nobs)
            totals = {a: self._weighted_total(a, exits[a], ones) for a in centered}
            shared = {a: self._weighted_total(a, exits[a], shares[self._units]) for a in exits}
        for a, b in itertools.product(exits, centered):
            own = totals[a] * (shares @ shares) / 2 if a in centered else 0.0
            yield a, b, slice(None), own - shared[a], totals[b]

    def _weighted_total(self, arm: int, exits: Exits, weights: Floats) -> Floats:
        """Sum the subjects' influence before centering, as a column with a row for each step."""
        terms = self.maps[arm].transposed(weights[:, None])
        blocks = row_blocks(exits.size - 1, 1, CACHED)
        return np.vstack([*exits.sums(np.ones(len(terms)), terms, np.arange(len(terms)), blocks)])

    @property
    def _units(self) -> Ints:
        return self._unit_of(np.arange(self.sample.nobs))

    def _unit_of(self, rows: Ints) -> Ints:
        return rows if self.sample.cluster is None else self.sample.cluster[rows]

    @functools.cached_property
    def _loadings(self) -> list[list[tuple[Floats, Matrix]]]:
        """Each fit's loadings per independent unit, as a scale and a matrix to spare a copy."""

        def loadings(fit: Coefficients) -> tuple[Floats, Matrix]:
            if self.sample.cluster is None:
                return fit.residual, fit.basis
            summed = group_sums(self.sample.cluster, fit.residual) @ fit.basis[:]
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


def _side_by_side(series: Iterable[Iterator[Floats]]) -> Iterator[Floats]:
    """Join the blocks of several series, column-wise."""
    return (x[0] if len(x) == 1 else np.hstack(x) for x in zip(*series, strict=True))
