"""The Kaplan-Meier curves of a risk table, with variances from their influence."""

import copy
from collections.abc import Callable

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import CACHED, row_blocks
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import InfluenceCurves, gaussian, paired
from wsurv.estimators.curves.corrections import ByArm, Corrections
from wsurv.estimators.curves.periods import PeriodExits, period_products
from wsurv.estimators.exits import Exits, direct_covariance, direct_products
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Weighting


class KaplanMeierCurves(InfluenceCurves):
    """The curves of any weighting, under any variance that has an `InfluenceMap`."""

    def __init__(
        self, sample: Sample, risk: RiskTable, weighting: Weighting, cov_type: str
    ) -> None:
        super().__init__(sample, risk)
        self.maps = [weighting.map_of(arm, own, cov_type) for arm, own in enumerate(risk.arms)]
        self._corrections = Corrections(self.maps, sample.sampling)

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([arm.survival[steps] for arm in self.risk.arms])

    def of_table(self, risk: RiskTable) -> "KaplanMeierCurves":
        """Return the curves of another event in the same subjects, sharing the weights' work."""
        curves = copy.copy(self)
        curves.risk = risk
        return curves

    def influence(self, arm: int, steps: Ints, coefficients: Floats) -> Floats:
        exits, own = Exits(self.risk.arms[arm], steps), self.maps[arm]
        blocks = row_blocks(coefficients.shape[1], len(own.rows), 1 << 23)
        return np.hstack([own(exits.terms(coefficients[:, block])) for block in blocks])

    def pointwise(self, steps: Ints) -> Floats:
        if self._are_few(steps):
            picks = np.stack([np.eye(len(steps))] * self.n_arms)
            return paired(self.joint(steps, picks), self.n_arms)
        return self._pointwise({a: Exits(arm, steps) for a, arm in enumerate(self.risk.arms)})

    def variances(self, steps: Ints) -> Floats:
        if self._are_few(steps):
            return super().variances(steps)
        return np.stack([self._variance(arm, steps) for arm in range(self.n_arms)])

    def _variance(self, arm: int, steps: Ints) -> Floats:
        # An arm's variance changes only at its own events.
        subjects = self.risk.arms[arm]
        changes = np.flatnonzero(np.diff(np.cumsum(subjects.events > 0)[steps], prepend=-1))
        distinct = self._pointwise({arm: Exits(subjects, steps[changes])})[0, 0]
        return np.repeat(distinct, np.diff(changes, append=len(steps)))

    def _are_few(self, steps: Ints) -> bool:
        """For a few steps, their influence itself costs less than a product of the terms."""
        return 4 * len(steps) < self._width

    @property
    def _width(self) -> int:
        return max(len(influence_map.inverse) for influence_map in self.maps)

    def _direct(self, products: Callable[..., Floats], exits: ByArm) -> Floats:
        """Return the covariance of the direct parts, from the `products` of their sums by unit."""
        maps = [self.maps[arm] for arm in exits]

        def of_units(unit: Ints | None, scale: Floats | None) -> Floats:
            direct = [x.direct if scale is None else x.direct * scale[x.rows] for x in maps]
            return products([*exits.values()], direct, unit)

        return self.sample.sampling.covariance_from(of_units)

    def _pointwise(self, exits: ByArm) -> Floats:
        return self._completed(exits, self._direct(direct_products, exits))

    def period_covariance(self, steps: Ints) -> Floats:
        """Return the arms' covariance of the change in log survival up to each of `steps`."""
        exits = {a: PeriodExits(arm, steps) for a, arm in enumerate(self.risk.arms)}
        return self._completed(exits, self._direct(period_products, exits))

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
        covariance = self._direct(direct_covariance, exits)
        for a, b, _, left, right in self._corrections(exits, [slice(0, len(steps))]):
            half = left @ right.T
            covariance[a, b] += half
            covariance[b, a] += half.T
        joint = covariance.transpose(0, 2, 1, 3).reshape(self.n_arms * len(steps), -1)
        return gaussian(joint, rng, reps).reshape(self.n_arms, len(steps), reps)
