"""What the covariance of Kaplan-Meier curves gains from the estimation of their weights.

A unit's influence at a step is a direct part plus ``loadings @ params``, less its share of the
total where the influence is centred. The square of that is expanded here, so that each sum over
the subjects is taken once for all steps.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from wsurv._typing import Floats
from wsurv.core.sampling import SamplingDesign, group_sums
from wsurv.estimators.exits import Exits, Summand
from wsurv.estimators.influence import Coefficients, InfluenceMap
from wsurv.glm.algebra import cross_product

# Some arms, each with its subjects in order of leaving, on the same steps.
ByArm: TypeAlias = Mapping[int, Exits]
# Two arms, a block of steps, and two matrices with a row for each of those. The covariance of the
# first arm at one step with the second at another gains the product of their rows, and vice versa.
Correction: TypeAlias = tuple[int, int, slice, Floats, Floats]
# The arm whose loadings a sum is of, or None for moments, and which of the arm's fits.
_Fit: TypeAlias = tuple[int | None, int]


class Corrections:
    """All that the covariance holds beside the products of the direct parts."""

    def __init__(self, maps: Sequence[InfluenceMap], sampling: SamplingDesign) -> None:
        self.maps, self.sampling = maps, sampling
        self._products: dict[tuple[int, int], Floats] = {}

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
        """The moments that give the arm's params, and its direct part times all loadings."""
        own, cluster = self.maps[arm], self.sampling.cluster
        summands: dict[_Fit, Summand] = {}
        for j, fit in enumerate(own.fitted):
            summands[None, j] = Summand(fit.slope, fit.terms, own.rows)
        for j, part in enumerate(own.follow_up, start=len(own.fitted)):
            gradients: Any = part.model.gradients()
            summands[None, j] = Summand(part.slope, gradients, np.arange(len(own.rows)))
        units = own.rows if cluster is None else cluster[own.rows]
        for other in fitted:
            for j, each in enumerate(self.maps[other].coefficients):
                if cluster is None:
                    summand = Summand(own.direct * each.residual[units], each.terms, units)
                else:
                    summand = Summand(own.direct, self._by_cluster[other][j][1], units)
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
        weights = first.residual * second.residual
        if isinstance(first, Coefficients) and first.terms is second.terms:
            return first.basis.products(weights)
        return cross_product(first.terms, second.terms, weights)


def _joined(sums: Mapping[_Fit, Floats], of: int | None) -> Floats:
    """Put the sums of all fits `of` one arm side by side."""
    parts = [sums[key] for key in sorted(key for key in sums if key[0] == of)]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class _Centering:
    """The corrections for each unit's loss of its share of the total influence."""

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
