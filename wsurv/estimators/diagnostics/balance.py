"""How well weights balance the arms, in each term's mean and in its whole distribution."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design, dense_column
from wsurv.core.sampling import SamplingDesign

# A relative difference above this counts as imbalance.
IMBALANCE = 0.1


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def relative_difference(design: Design, arm: Ints, weights: Floats) -> Floats:
    """Return each term's absolute difference in weighted means over the pooled weighted SD.

    With more than two arms it is that of the pair that differs most. An arm without weight is
    left out.
    """
    moments = []
    for each in np.flatnonzero(np.bincount(arm, weights)):
        own = weights * (arm == each)
        mean, deviation = design.moments(own)
        moments.append((mean, deviation**2 / max(1 - 1 / effective_size(own), 1e-12)))
    differences = []
    for (first, one), (second, other) in itertools.combinations(moments, 2):
        difference, pooled = np.abs(second - first), np.sqrt((one + other) / 2)
        # A term that is constant within the arms has only rounding error for a spread.
        rounding = 1e-13 * (np.abs(first) + np.abs(second))
        constant = np.where(difference > rounding, np.inf, 0.0)
        differences.append(np.divide(difference, pooled, out=constant, where=pooled > rounding))
    return np.asarray(np.max(differences, axis=0))


# A difference between two shares matters if it is at least _MATERIAL standard deviations (45%
# against 55%, or 7% against 13%), and also at least _SMALLEST, which is 5 percentage points.
_MATERIAL, _SMALLEST = 0.2, 0.05
# The chance of a false alarm, over all terms, cuts and pairs of arms together.
FALSE_ALARM = 0.01
_QUANTILES = np.arange(1, 20) / 20
# Screening draws _DRAWS subjects from each arm, which adds a standard error of at most 0.032 to a
# standardised difference. A term within _MARGIN of its threshold, over three such errors, is then
# checked on all subjects.
_DRAWS, _MARGIN = 2000, 0.1
# In a large cohort screening draws one subject for this many rows, since each term that it picks
# needlessly costs a sort of the whole column.
_ROWS_PER_DRAW = 250
_TERMS_AT_ONCE = 32


@dataclass(frozen=True)
class ShareGap:
    """The cut of one term at which two weighted arms differ most, relative to the threshold."""

    term: str
    arms: tuple[int, int]
    # The cut lies between these two successive values of the term.
    below: float
    above: float
    # The share of each of the two arms that is at or below the cut.
    shares: tuple[float, float]
    # The largest difference in shares that is either small or within chance.
    threshold: float
    two_valued: bool

    @property
    def difference(self) -> float:
        return abs(self.shares[0] - self.shares[1])

    @property
    def excess(self) -> float:
        return self.difference / self.threshold


@dataclass(frozen=True)
class RangeGap:
    """The `share` of the target population that lies past the `edge` of an arm's values."""

    term: str
    arm: int
    edge: float
    above: bool
    share: float


class WeightedArms:
    """Each arm's subjects of positive weight, with their shares of its weight.

    To compare distributions, a term is cut at every twentieth of its weighted distribution. At
    each cut, each pair of arms is compared on the share of its weight at or below the cut.
    """

    def __init__(self, rows: Sequence[Ints], weights: Floats, sampling: SamplingDesign) -> None:
        self.rows = [own[weights[own] > 0] for own in rows]
        self.shares = [weights[own] / weights[own].sum() for own in self.rows]
        self.sizes = [effective_size(share) for share in self.shares]
        self._pairs = list(itertools.combinations(range(len(rows)), 2))
        self._sampling = sampling

    def share_gaps(self, design: Design, least: int = 0) -> list[ShareGap]:
        """Return the gaps of the terms that may exceed their threshold, the worst first.

        Screening a sample of each arm picks those terms, and at least `least` terms, so
        the cost hardly grows with the cohort. Their gaps are then found on all subjects.
        """
        if not design.names:
            return []
        shares, n_cuts = self._screen(design)
        critical = float(-ndtri(FALSE_ALARM / (2 * n_cuts * len(self._pairs))))
        room = np.full(len(design.names), np.inf)
        for a, b in self._pairs:
            spread = _spread(shares[a], shares[b])
            chance = critical * np.sqrt(self._common(a, b, shares[a], shares[b])[1])
            left = _threshold(spread, chance) - np.abs(shares[a] - shares[b])
            left = np.divide(
                left, spread, out=np.where(left < 0, -np.inf, np.inf), where=spread > 0
            )
            room = np.minimum(room, left.min(axis=1))
        candidates = np.sort(np.argsort(room)[: max(np.count_nonzero(room < _MARGIN), least)])
        gaps = [
            gap
            for j in candidates.tolist()
            if (gap := self._worst_cut(design.names[j], dense_column(design.matrix, j), critical))
        ]
        # Terms such as age and its square tie, and then keep the user's order.
        return sorted(gaps, key=lambda gap: -round(gap.excess, 6))

    def _screen(self, design: Design) -> tuple[Floats, int]:
        """Return rough shares by arm, term and cut, and the number of distinct cuts."""
        # One draw from each equal slice of an arm's weight.
        draws = max(_DRAWS, design.matrix.shape[0] // _ROWS_PER_DRAW)
        points = (np.arange(draws) + np.random.default_rng(0).random(draws)) / draws
        drawn = [
            rows[np.minimum(np.searchsorted(np.cumsum(share), points), len(rows) - 1)]
            for rows, share in zip(self.rows, self.shares, strict=True)
        ]
        sample = design.take(np.concatenate(drawn)).matrix
        shares = np.empty((len(drawn), len(design.names), len(_QUANTILES)))
        places = (_QUANTILES * sample.shape[0]).astype(int)
        n_cuts = 0
        for start in range(0, len(design.names), _TERMS_AT_ONCE):
            block = sample[:, start : start + _TERMS_AT_ONCE]
            block = np.array((block.toarray() if sparse.issparse(block) else block).T, order="C")
            by_arm = np.sort(block.reshape(len(block), len(drawn), draws), axis=2)
            block.sort(axis=1)
            cuts = block[:, places]
            # A cut at the largest value separates nobody: move it down to the next value.
            lower = np.maximum(np.count_nonzero(block < block[:, -1:], axis=1) - 1, 0)
            cuts = np.minimum(cuts, block[np.arange(len(block)), lower][:, None])
            n_cuts += len(cuts) + int(np.count_nonzero(np.diff(cuts, axis=1)))
            for j, arms in enumerate(by_arm):
                for arm, values in enumerate(arms):
                    shares[arm, start + j] = values.searchsorted(cuts[j], side="right") / draws
        return shares, int(n_cuts)

    def _common(self, a: int, b: int, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return two arms' pooled share, and the variance of their difference under that share.

        That variance holds where the weights are unrelated to the term.
        """
        one, other = self.sizes[a], self.sizes[b]
        common = np.clip((one * first + other * second) / (one + other), 0, 1)
        return common, common * (1 - common) * (1 / one + 1 / other)

    def _worst_cut(self, term: str, column: Floats, critical: float) -> ShareGap | None:
        values = [column[rows] for rows in self.rows]
        cuts, distinct = self._cuts(values)
        if not cuts.size:
            return None
        shares, squares = [], []
        for own, share in zip(values, self.shares, strict=True):
            bins = np.searchsorted(cuts, own)
            below = np.cumsum(np.bincount(bins, share, len(cuts) + 1))
            shares.append(below[:-1] / below[-1])
            squares.append(np.cumsum(np.bincount(bins, share**2, len(cuts) + 1))[:-1])

        gaps = []
        for a, b in self._pairs:
            common, variance = self._common(a, b, shares[a], shares[b])
            # Weights that depend on the term may be largest on one side of a cut.
            low, whole = squares[a] + squares[b], 1 / self.sizes[a] + 1 / self.sizes[b]
            variance = np.maximum(variance, low * (1 - common) ** 2 + (whole - low) * common**2)
            if self._sampling.cluster is not None:
                variance = np.maximum(variance, [*self._by_cluster(a, b, values, cuts, common)])
            threshold = _threshold(_spread(shares[a], shares[b]), critical * np.sqrt(variance))
            at = int(np.argmax(np.abs(shares[a] - shares[b]) / threshold))
            above = distinct[np.searchsorted(distinct, cuts[at], side="right")]
            pair = float(shares[a][at]), float(shares[b][at])
            sides = float(cuts[at]), float(above)
            gaps.append(
                ShareGap(term, (a, b), *sides, pair, float(threshold[at]), len(distinct) == 2)
            )
        return max(gaps, key=lambda gap: gap.excess)

    def _cuts(self, values: list[Floats]) -> tuple[Floats, Floats]:
        """Return a term's cuts, with those at the ends of each arm, and its distinct values."""
        distinct, position = np.unique(np.concatenate(values), return_inverse=True)
        mass = np.cumsum(np.bincount(position, np.concatenate(self.shares)))
        # Equal weights put a quantile exactly on a value, where rounding must not decide.
        places = np.searchsorted(mass, (_QUANTILES - 1e-9) * mass[-1])
        starts = np.searchsorted(distinct, [own.min() for own in values]) - 1
        ends = np.searchsorted(distinct, [own.max() for own in values])
        places = np.unique(np.minimum([*places, *starts, *ends], len(distinct) - 2))
        return distinct[places[places >= 0]], distinct

    def _by_cluster(
        self, a: int, b: int, values: list[Floats], cuts: Floats, common: Floats
    ) -> Iterator[float]:
        """Yield the variance at each cut, with a cluster's subjects taken together.

        Residuals are from the common share, so that few clusters cannot make a gap look certain.
        """
        sampling = self._sampling.take(np.concatenate([self.rows[a], self.rows[b]]))
        signed = np.concatenate([self.shares[a], -self.shares[b]])
        both = np.concatenate([values[a], values[b]])
        for cut, share in zip(cuts, common, strict=True):
            yield float(sampling.covariance(signed * ((both <= cut) - share)))


def range_gaps(design: Design, arm: int, rows: Ints, target: Floats) -> Iterator[RangeGap]:
    """Yield the share of the `target` weights past each end of each term's values in `rows`."""
    target = target / target.sum()
    for j, term in enumerate(design.names):
        column = dense_column(design.matrix, j)
        # The first rows usually hold both values of an indicator, which spares reading the rest.
        own = column[rows[:1000]]
        spans_all = own.min() == column.min() and own.max() == column.max()
        own = own if spans_all else column[rows]
        for edge, above in ((float(own.min()), False), (float(own.max()), True)):
            share = 0.0 if spans_all else target @ (column > edge if above else column < edge)
            yield RangeGap(term, arm, edge, above, float(share))


def _spread(first: Floats, second: Floats) -> Floats:
    """Return the pooled standard deviation of an indicator with these shares."""
    return np.sqrt(np.maximum(first * (1 - first) + second * (1 - second), 0) / 2)


def _threshold(spread: Floats, chance: Floats) -> Floats:
    return np.maximum(np.maximum(_MATERIAL * spread, _SMALLEST), chance)
