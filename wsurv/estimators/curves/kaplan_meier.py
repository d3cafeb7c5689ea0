"""The Kaplan-Meier curves of a risk table, with variances from their influence.

A subject's influence on the curve at a step has up to three parts. The *direct* part is what it
would be if the weights were fixed. The estimation of the weights adds ``loadings @ params``: the
*loadings* are the subject's scores in the models of the weights, and the *params* are the curve's
derivatives in those models' coefficients, times the inverse information. The variance
"calibrated_hc3" then centres the result. A variance is the sum of the squared influences. That
square is multiplied out here, so that each sum over subjects is taken once for all steps.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import CACHED, row_blocks
from wsurv.core.sample import Sample
from wsurv.core.sampling import SamplingDesign, group_sums
from wsurv.estimators.curves.base import InfluenceCurves, gaussian, paired
from wsurv.estimators.exits import (
    Exits,
    PeriodExits,
    Summand,
    direct_covariance,
    direct_products,
    period_products,
)
from wsurv.estimators.influence import InfluenceMap
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import Variance
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.algebra import cross_product

# The `Exits` of some arms, by the arm's code. All are on the same steps.
ByArm: TypeAlias = Mapping[int, Exits]
# A term to add to the covariance, as (arm a, arm b, a block of steps, left, right). Both matrices
# have a row for each step. The covariance of a at step k with b at step l gains ``left[k] @
# right[l]``, and so does its mirror image.
Correction: TypeAlias = tuple[int, int, slice, Floats, Floats]
# The key of a sum over subjects, as (arm, position of a model among the arm's). The sum holds that
# arm's loadings. If the arm is None, it holds the curve's derivatives in the model's coefficients.
_Fit: TypeAlias = tuple[int | None, int]


class KaplanMeierCurves(InfluenceCurves):
    """The curves of any weighting, under any variance that has an `InfluenceMap`."""

    def __init__(
        self, sample: Sample, risk: RiskTable, weighting: Weighting, variance: Variance
    ) -> None:
        super().__init__(sample, risk)
        self.maps = [weighting.map_of(arm, own, variance) for arm, own in enumerate(risk.arms)]
        self._corrections = _Corrections(self.maps, sample.sampling)

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([arm.survival[steps] for arm in self.risk.arms])

    def of_table(self, risk: RiskTable) -> "KaplanMeierCurves":
        """Return the curves of another event in the same subjects, reusing the weights' sums."""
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
        """Whether it is quicker to compute each subject's influence than to multiply out."""
        return 4 * len(steps) < self._width

    @property
    def _width(self) -> int:
        return max(influence_map.inverse.shape[1] for influence_map in self.maps)

    def _direct(self, products: Callable[..., Floats], exits: ByArm) -> Floats:
        """Return the covariance of the direct parts. `products` multiplies their cluster sums."""
        maps = [self.maps[arm] for arm in exits]

        def of_clusters(cluster: Ints | None, scale: Floats | None) -> Floats:
            direct = [x.direct if scale is None else x.direct * scale[x.rows] for x in maps]
            return products([*exits.values()], direct, cluster)

        return self.sample.sampling.covariance_from(of_clusters)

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


class _Corrections:
    """The terms of the covariance that come from estimating the weights, and from centring."""

    def __init__(self, maps: Sequence[InfluenceMap], sampling: SamplingDesign) -> None:
        self.maps, self.sampling = maps, sampling
        self._products: dict[tuple[int, int], Floats] = {}
        self._blocks: dict[tuple[Any, Any], Floats] = {}

    def __call__(self, exits: ByArm, blocks: list[slice]) -> Iterator[Correction]:
        if not (fitted := [arm for arm in exits if self.maps[arm].coefficients]):
            return
        centered = {a: x for a in exits if (x := self.maps[a].centering) is not None}
        centering = _Centering(self.maps, self.sampling, exits, centered) if centered else None
        series = {a: exits[a].sums(self._summands(a, fitted), blocks) for a in exits}
        for block in blocks:
            sums = {a: next(series[a]) for a in exits}
            params = {a: _joined(sums[a], None) @ self.maps[a].inverse for a in fitted}
            for a, b in itertools.product(exits, fitted):
                left = _joined(sums[a], b)
                if a in fitted:
                    left += params[a] @ self._loading_product(a, b) / 2
                yield a, b, block, left, params[b]
            if centering is not None:
                yield from centering(block, params)

    def _summands(self, arm: int, fitted: list[int]) -> dict[_Fit, Summand]:
        """Return what to sum over the arm: for its params, and its direct part times loadings."""
        own, cluster = self.maps[arm], self.sampling.cluster
        summands: dict[_Fit, Summand] = {}
        for j, fit in enumerate(own.fitted):
            summands[None, j] = Summand(fit.slope, fit.terms, own.rows)
        for j, part in enumerate(own.follow_up, start=len(own.fitted)):
            gradients = part.model.gradients()
            summands[None, j] = Summand(part.slope, gradients, np.arange(len(own.rows)))
        groups = own.rows if cluster is None else cluster[own.rows]
        for other in fitted:
            for j, each in enumerate(self.maps[other].coefficients):
                if cluster is None:
                    summand = Summand(own.direct * each.residual[groups], each.terms, groups)
                else:
                    summand = Summand(own.direct, self._by_cluster[other][j][1], groups)
                summands[other, j] = summand
        return summands

    @functools.cached_property
    def _by_cluster(self) -> list[list[tuple[Floats, Floats]]]:
        """Each fit's loadings summed within clusters, and their `covariance_weights`."""
        cluster = self.sampling.cluster
        assert cluster is not None
        sums = [
            [group_sums(cluster, fit.residual) @ fit.terms[:] for fit in own.coefficients]
            for own in self.maps
        ]
        return [[(x, self.sampling.covariance_weights(x)) for x in own] for own in sums]

    def _loading_product(self, a: int, b: int) -> Floats:
        """Return the covariance of the loadings of two arms."""
        if a > b:
            return self._loading_product(b, a).T
        if (a, b) not in self._products:
            blocks: list[list[Floats]] = [[] for _ in self.maps[a].coefficients]
            for i, j in itertools.product(
                range(len(blocks)), range(len(self.maps[b].coefficients))
            ):
                blocks[i].append(blocks[j][i].T if a == b and j < i else self._block(a, i, b, j))
            self._products[a, b] = np.block(blocks)
        return self._products[a, b]

    def _block(self, a: int, i: int, b: int, j: int) -> Floats:
        if self.sampling.cluster is not None:
            return self._by_cluster[a][i][0].T @ self._by_cluster[b][j][1]
        first, second = self.maps[a].coefficients[i], self.maps[b].coefficients[j]
        # All arms share the loadings of a prognostic score.
        if (first, second) not in self._blocks:
            weights = first.residual * second.residual
            self._blocks[first, second] = cross_product(first.terms, second.terms, weights)
        return self._blocks[first, second]


def _joined(sums: Mapping[_Fit, Floats], of: int | None) -> Floats:
    """Put the sums of all fits `of` one arm side by side."""
    parts = [sums[key] for key in sorted(key for key in sums if key[0] == of)]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class _Centering:
    """The terms that arise when each subject's share of the total influence is subtracted."""

    def __init__(
        self,
        maps: Sequence[InfluenceMap],
        sampling: SamplingDesign,
        exits: ByArm,
        centered: Mapping[int, Floats],
    ) -> None:
        self._totals = {a: _WeightedSum(maps[a], exits[a]) for a in centered}
        shares, cluster = next(iter(centered.values())), sampling.cluster
        if cluster is not None:
            weights = sampling.covariance_weights(np.bincount(cluster, shares) * 1.0)[cluster]
        else:
            weights = shares
        self._square = shares @ weights
        self._shared = {a: _WeightedSum(maps[a], exits[a], weights) for a in exits}

    def __call__(self, block: slice, params: Mapping[int, Floats]) -> Iterator[Correction]:
        totals = {a: total(block, params[a]) for a, total in self._totals.items()}
        for a, shared in self._shared.items():
            left = -shared(block, params.get(a))
            if a in totals:
                left += totals[a] * self._square / 2
            for b, total in totals.items():
                yield a, b, block, left, total


class _WeightedSum:
    """The sum of the subjects' influence on one arm before centring, as a column of steps."""

    def __init__(self, own: InfluenceMap, exits: Exits, weights: Floats | None = None) -> None:
        self._direct = exits.total(own.direct * (1.0 if weights is None else weights[own.rows]))
        scale = 1.0 if weights is None else weights
        self._loadings = [(fit.residual * scale) @ fit.terms for fit in own.coefficients]

    def __call__(self, block: slice, params: Floats | None) -> Floats:
        fitted = 0.0 if params is None else params @ np.concatenate(self._loadings)
        return (self._direct[block] + fitted)[:, None]
