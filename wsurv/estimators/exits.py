"""Sums over subjects of a curve's derivative in their weights, without an n-by-K array.

At any step (an event time) the derivative takes one of two forms. For all who are still at risk it
is one common number. For a subject who has left it is their own numbers times the curve's factors
at that step. So every sum over subjects is a few cumulative sums, in order of leaving.

The sums run over *departures* from the risk set. Without delayed entry each subject has one. A
subject who enters late equals one who was there from the start, minus one who is censored at the
time of entry. So they have two departures, with opposite signs.
"""

import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import CACHED, row_blocks
from wsurv.estimators.risk import ArmRisk, stable_order, tail_sums
from wsurv.glm.algebra import Matrix, run_sums

Key = TypeVar("Key", bound=Hashable)


class Summand(NamedTuple):
    """For each subject of an arm, ``weights * matrix[rows]``."""

    weights: Floats
    matrix: Matrix
    rows: Ints


class Exits:
    """An arm's departures, each in the `group` of the first of `steps` by which it has left.

    A departure's derivative is ``sign * common`` before that step, and ``own @ factors`` from that
    step on.
    """

    def __init__(self, arm: ArmRisk, steps: Ints) -> None:
        self.arm, self.size, derivative = arm, len(steps) + 1, arm.derivative
        group_of = np.cumsum(np.bincount(steps + 1, minlength=len(arm.events) + 1))
        self.factors = derivative.factors[:, steps]
        self.common = (self.factors * derivative.at_risk[:, steps]).sum(axis=0)
        self.group, self.own = group_of[arm.exit_step], derivative.on_exit
        self.sign: Floats | float = 1.0
        if arm.entry is not None:
            self.group = np.append(self.group, group_of[arm.entry])
            self.own = np.hstack([self.own, -derivative.at_risk[:, arm.entry]])
            self.sign = np.repeat([1.0, -1.0], len(arm.step))

    def by_departure(self, values: np.ndarray) -> np.ndarray:
        """Give each departure the value of its subject."""
        return values if self.arm.entry is None else np.tile(values, 2)

    def terms(self, coefficients: Floats) -> Floats:
        """Return each subject's derivative of combinations (step, m) of the curve's values."""
        padded = np.pad(coefficients, ((1, 0), (0, 0)))
        terms = np.cumsum(np.append(0.0, self.common)[:, None] * padded, axis=0)[self.group]
        if self.arm.entry is not None:
            terms[len(self.arm.step) :] *= -1
        for own, factor in zip(self.own, self.factors, strict=True):
            terms += own[:, None] * tail_sums(np.append(0.0, factor)[:, None] * padded)[self.group]
        return terms if self.arm.entry is None else np.add(*np.split(terms, 2))

    @functools.cached_property
    def _order(self) -> tuple[Ints, Ints]:
        """The departures in order of leaving, and where each group starts among them."""
        starts = np.cumsum(np.bincount(self.group + 1, minlength=self.size + 1))
        return stable_order(self.group), starts

    def sums(
        self, summands: Mapping[Key, Summand], blocks: list[slice]
    ) -> Iterator[dict[Key, Floats]]:
        """Sum each of `summands` times the derivative at each step.

        The steps come in `blocks`, small enough for the cumulative sums to stay in the cache.
        Summands of the same rows of one matrix are summed together, in one reading of those.
        """
        together: dict[tuple[int, int], list[Key]] = {}
        for key, summand in summands.items():
            together.setdefault((id(summand.matrix), id(summand.rows)), []).append(key)
        series = []
        for keys in together.values():
            _, matrix, rows = summands[keys[0]]
            weights = np.stack([summands[key].weights for key in keys])
            series.append(self._sums(weights, matrix, rows, blocks))
        keys = list(itertools.chain(*together.values()))
        return (
            dict(zip(keys, itertools.chain(*parts), strict=True))
            for parts in zip(*series, strict=True)
        )

    def _sums(
        self, weights: Floats, matrix: Matrix, rows: Ints, blocks: list[slice]
    ) -> Iterator[Floats]:
        """Yield the sums of each block, of shape (row of `weights`, step, column)."""
        if self.arm.follow_up is not None and len(blocks) == 1:
            yield self._sums_at_once(weights, matrix, rows)
            return
        order, starts = self._order
        # The running sums over those at risk, and over each row of `own` of those who have left.
        carried: Floats = np.zeros((len(weights), 1 + len(self.own), matrix.shape[1]))
        if self.arm.entry is None:
            for start, own in zip(carried, weights, strict=True):
                start[0] = cast(Any, np.bincount(rows, own, matrix.shape[0])) @ matrix
        signs = np.broadcast_to(self.sign, len(order))
        for block in blocks:
            bounds = starts[block.start : block.stop + 1]
            leaving = order[bounds[0] : bounds[-1]]
            running = np.zeros((*carried.shape[:2], len(bounds) - 1, matrix.shape[1]))
            for part in row_blocks(len(leaving), matrix.shape[1], 1 << 20):
                departures, runs = leaving[part], np.clip(bounds - bounds[0], part.start, part.stop)
                subjects = departures if self.arm.entry is None else departures % len(rows)
                numbers = np.vstack([-signs[departures], self.own.take(departures, axis=1)])
                changes = weights.take(subjects, axis=1)[:, None] * numbers
                running += run_sums(changes, matrix, rows.take(subjects), runs - part.start)
            running[:, :, 0] += carried
            carried = np.cumsum(running, axis=2, out=running)[:, :, -1]
            multiples = np.vstack([self.common[block], self.factors[:, block]])
            yield np.einsum("wnkj,nk->wkj", running, multiples)

    def _sums_at_once(self, weights: Floats, matrix: Matrix, rows: Ints) -> Floats:
        """Return `_sums` for few steps and pieces of follow-up, in the order of the pieces.

        That needs no sorting, and reads a row of `matrix` once for all of a subject's pieces.
        """
        # Each piece has two departures, its exit and its entry. Put them side by side.
        group, own = self.group.reshape(2, -1).T, self.own.reshape(-1, 2, len(rows)).T
        offsets = self.size * np.arange(1 + len(self.own))
        tallied = np.zeros((len(weights), self.size * len(offsets), matrix.shape[1]))
        for part in row_blocks(len(rows), 2 * len(offsets), CACHED):
            numbers = np.insert(own[part], 0, [1.0, -1.0], axis=2)
            first = np.flatnonzero(np.diff(rows[part], prepend=-1))
            ends = np.append(first, len(numbers)) * numbers[0].size
            places, terms = (group[part, :, None] + offsets).ravel(), matrix[rows[part][first]]
            for total, each in zip(tallied, weights, strict=True):
                layout = (numbers * each[part, None, None]).ravel(), places, ends
                total += sparse.csc_array(layout, shape=(len(total), len(first))) @ terms
        return np.stack([self.accumulate(total) for total in tallied])

    def total(self, weights: Floats) -> Floats:
        """Sum `weights` times the derivative at each step."""
        weights = self.by_departure(weights)
        tallied = [np.bincount(self.group, weights * x, self.size) for x in (self.sign, *self.own)]
        return self.accumulate(np.concatenate(tallied, dtype=float)[:, None])[:, 0]

    def tally(self, weights: Floats, cluster: Ints) -> sparse.csr_array:
        """Sum the departures' weighted signs, and then their `own`, by group and by cluster."""
        numbers = np.vstack([np.broadcast_to(self.sign, len(self.group)), self.own])
        rows = self.size * np.arange(len(numbers))[:, None] + self.group
        columns = np.tile(self.by_departure(cluster[self.arm.rows]), len(numbers))
        entries = (numbers * self.by_departure(weights)).ravel(), (rows.ravel(), columns)
        return sparse.csr_array(entries, shape=(len(numbers) * self.size, cluster.max() + 1))

    def accumulate(self, tallied: Floats) -> Floats:
        """Turn the rows of a `tally`, or of its product with a matrix, into a row for each step."""
        staying, *left = tallied.reshape(-1, self.size, tallied.shape[1])
        total = self.common[:, None] * tail_sums(staying)[:-1]
        for factor, own in zip(self.factors, left, strict=True):
            total += factor[:, None] * np.cumsum(own[:-1], axis=0)
        return total

    def squares(self, weights: Floats) -> Floats:
        """Sum the squares of `weights` times the derivative, if nobody enters late."""
        staying = tail_sums(np.bincount(self.group, weights**2, self.size).astype(float))
        total = self.common**2 * staying[:-1]
        for i, j in itertools.product(range(len(self.own)), repeat=2):
            left = np.bincount(self.group, weights**2 * self.own[i] * self.own[j], self.size)
            total += np.cumsum(left)[:-1] * self.factors[i] * self.factors[j]
        return total


def cluster_products(exits: Sequence[Exits], direct: list[Floats], cluster: Ints) -> Floats:
    """Return the arms' covariance at each step with the weights fixed, summed over clusters.

    A cluster's influence on an arm combines a few sums, which change only at one of its departures.
    So follow each cluster through its departures, and add up the changes in the products.
    """
    n_sums, size = 1 + len(exits[0].own), exits[0].size
    group = np.concatenate([exit.group for exit in exits])
    cluster = np.concatenate([exit.by_departure(cluster[exit.arm.rows]) for exit in exits])
    cluster = np.cumsum(np.bincount(cluster) > 0)[cluster] - 1
    change, start = np.zeros((len(exits), n_sums, len(cluster))), 0
    for arm, exit in enumerate(exits):
        weights, departures = exit.by_departure(direct[arm]), slice(start, start + len(exit.group))
        change[arm, 0, departures], change[arm, 1:, departures] = (
            -weights * exit.sign,
            weights * exit.own,
        )
        start = departures.stop
    order = np.argsort(cluster * size + group, kind="stable")
    group, change, cluster = group[order], change[:, :, order], cluster[order]
    after = np.cumsum(change, axis=2)
    at_end = after[:, :, np.cumsum(np.bincount(cluster)) - 1]
    # Restart the running sums for each cluster. Its sum over those at risk must end at 0, and its
    # sums over those who have left must start at 0.
    after[:, 0] -= at_end[:, 0, cluster]
    after[:, 1:] -= np.pad(at_end[:, 1:, :-1], ((0, 0), (0, 0), (1, 0)))[:, :, cluster]
    before = np.subtract(after, change, out=change)

    multiples = [[exit.common, *exit.factors] for exit in exits]
    products = np.zeros((len(exits), len(exits), size - 1))
    for a, b in itertools.combinations_with_replacement(range(len(exits)), 2):
        for i, j in itertools.product(range(n_sums), repeat=2):
            gain = after[a, i] * after[b, j] - before[a, i] * before[b, j]
            gains = np.bincount(group, gain, size).astype(float)
            # Sum from the side where the product is 0, which keeps small values accurate.
            level = np.cumsum(gains) if i and j else -tail_sums(gains)
            products[a, b] += level[:-1] * multiples[a][i] * multiples[b][j]
        products[b, a] = products[a, b]
    return products


def subjects_as_clusters(exits: Sequence[Exits]) -> Ints:
    """Make each subject a cluster of their own, for a sample without clusters."""
    return np.arange(max(exit.arm.rows[-1] for exit in exits) + 1)


def direct_covariance(exits: Sequence[Exits], direct: list[Floats], cluster: Ints | None) -> Floats:
    """Return the covariance between all steps if the weights are fixed, (arm, arm, step, step)."""
    cluster = subjects_as_clusters(exits) if cluster is None else cluster
    tallies = [exit.tally(weights, cluster) for exit, weights in zip(exits, direct, strict=True)]
    # Large clusters have members in most groups, and dense products are then far quicker.
    dense = all(10 * tally.nnz > np.prod(tally.shape) for tally in tallies)
    tallies = [tally.toarray() if dense else tally for tally in tallies]
    covariance = np.zeros((len(exits), len(exits), exits[0].size - 1, exits[0].size - 1))
    for a, b in itertools.combinations_with_replacement(range(len(exits)), 2):
        product = tallies[b] @ tallies[a].T
        if dense or product.nnz:
            by_step = exits[b].accumulate(product if dense else product.toarray())
            covariance[a, b] = exits[a].accumulate(np.ascontiguousarray(by_step.T))
            covariance[b, a] = covariance[a, b].T
    return covariance


def direct_products(exits: Sequence[Exits], direct: list[Floats], cluster: Ints | None) -> Floats:
    """Return the arms' covariance at each step if the weights are fixed, (arm, arm, step)."""
    if cluster is not None:
        return cluster_products(exits, direct, cluster)
    squares = [
        exit.squares(weights)
        if exit.arm.entry is None
        else cluster_products([exit], [weights], subjects_as_clusters([exit]))[0, 0]
        for exit, weights in zip(exits, direct, strict=True)
    ]
    return np.eye(len(exits))[:, :, None] * np.stack(squares)


class PeriodExits(Exits):
    """The same sums for the change in log survival over the period that each of `steps` ends."""

    def __init__(self, arm: ArmRisk, steps: Ints) -> None:
        super().__init__(arm, steps)
        self.factors, self.common = np.ones_like(self.factors), arm.greenwood[steps]

    @functools.cached_property
    def gain(self) -> Floats:
        """The derivative for a subject who stays through the period."""
        return np.diff(self.common, prepend=0.0)

    @functools.cached_property
    def on_leaving(self) -> Floats:
        """Each departure's derivative in the period in which it leaves. Later it is 0."""
        return self.own[0] - self.sign * np.append(0.0, self.common)[self.group]

    def _sums(
        self, weights: Floats, matrix: Matrix, rows: Ints, blocks: list[slice]
    ) -> Iterator[Floats]:
        previous: Floats = np.zeros((len(weights), 1, matrix.shape[1]))
        for sums in super()._sums(weights, matrix, rows, blocks):
            yield np.diff(sums, axis=1, prepend=previous)
            previous = sums[:, -1:]

    def total(self, weights: Floats) -> Floats:
        return np.diff(super().total(weights), prepend=0.0)

    def squares(self, weights: Floats) -> Floats:
        leaving = np.bincount(self.group, (weights * self.on_leaving) ** 2, self.size)
        staying = tail_sums(np.bincount(self.group, weights**2, self.size).astype(float))
        return leaving[:-1] + self.gain**2 * staying[:-1]


def period_products(
    exits: Sequence[PeriodExits], direct: list[Floats], cluster: Ints | None
) -> Floats:
    """Return the arms' covariance of the change in each period, with the weights fixed.

    A cluster's influence in a period is that of its subjects who leave in it, plus ``gain`` times
    the weight of those who stay through it.
    """
    if cluster is None:
        if exits[0].arm.entry is None:
            return direct_products(exits, direct, None)
        cluster = subjects_as_clusters(exits)
    size = exits[0].size
    # A cell holds the departures of one cluster that leave in one period.
    keys = [x.by_departure(cluster[x.arm.rows]).astype(np.int64) * size + x.group for x in exits]
    cells, cell = np.unique(np.concatenate(keys), return_inverse=True)
    cells_by_arm = np.split(cell, np.cumsum([len(own) for own in keys])[:-1])
    owner, period = np.divmod(cells, size)
    last = np.searchsorted(owner, owner, side="right") - 1
    before, after = [], []
    for exit, of_subjects, own in zip(exits, direct, cells_by_arm, strict=True):
        weights, gain = exit.by_departure(of_subjects), np.append(exit.gain, 0.0)[period]
        gone = np.bincount(own, weights * exit.sign, len(cells)).astype(float)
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
