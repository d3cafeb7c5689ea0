"""Sums over subjects of a curve's derivative in their weights, without an n-by-K array.

At any step the derivative takes one of two forms: a number common to all who are still at risk,
or the subject's own numbers times the curve's factors once they have left. So every sum over
subjects is a few cumulative sums over the order of leaving.

A record is one departure from the risk set. A subject who enters late is an ordinary subject, less
one who is censored at the time of entry, and so makes two records with opposite signs.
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
    """An arm's records, grouped by the first of `steps` at which they have left.

    A record's derivative is ``sign * common`` before that step, and ``own @ factors`` from it on.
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

    def records(self, values: np.ndarray) -> np.ndarray:
        """Give each record the value of its subject."""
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
        """The records in order of leaving, and where each group starts among them."""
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
        # The running sums: of those at risk, and of each of the own numbers of those who left.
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
                records, runs = leaving[part], np.clip(bounds - bounds[0], part.start, part.stop)
                subjects = records if self.arm.entry is None else records % len(rows)
                numbers = np.vstack([-signs[records], self.own.take(records, axis=1)])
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
        # By piece, and then for its exit and its entry.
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
        weights = self.records(weights)
        tallied = [np.bincount(self.group, weights * x, self.size) for x in (self.sign, *self.own)]
        return self.accumulate(np.concatenate(tallied, dtype=float)[:, None])[:, 0]

    def tally(self, weights: Floats, unit: Ints) -> sparse.csr_array:
        """Sum the records' weighted signs, then each of their own numbers, by group and unit."""
        numbers = np.vstack([np.broadcast_to(self.sign, len(self.group)), self.own])
        rows = self.size * np.arange(len(numbers))[:, None] + self.group
        columns = np.tile(self.records(unit[self.arm.rows]), len(numbers))
        entries = (numbers * self.records(weights)).ravel(), (rows.ravel(), columns)
        return sparse.csr_array(entries, shape=(len(numbers) * self.size, unit.max() + 1))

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


def unit_products(exits: Sequence[Exits], direct: list[Floats], unit: Ints) -> Floats:
    """Sum over units, clusters or subjects, the products of their influence on the arms' curves.

    A unit's influence on an arm combines a few sums, which change only when one of its records
    leaves. So follow each unit through its exits, and add up the changes in the products.
    """
    n_sums, size = 1 + len(exits[0].own), exits[0].size
    group = np.concatenate([exit.group for exit in exits])
    unit = np.concatenate([exit.records(unit[exit.arm.rows]) for exit in exits])
    unit = np.cumsum(np.bincount(unit) > 0)[unit] - 1
    change, start = np.zeros((len(exits), n_sums, len(unit))), 0
    for arm, exit in enumerate(exits):
        weights, records = exit.records(direct[arm]), slice(start, start + len(exit.group))
        change[arm, 0, records], change[arm, 1:, records] = -weights * exit.sign, weights * exit.own
        start = records.stop
    order = np.argsort(unit * size + group, kind="stable")
    group, change, unit = group[order], change[:, :, order], unit[order]
    after = np.cumsum(change, axis=2)
    at_end = after[:, :, np.cumsum(np.bincount(unit)) - 1]
    # Nobody stays after a unit's last exit, and nobody has left before its first.
    after[:, 0] -= at_end[:, 0, unit]
    after[:, 1:] -= np.pad(at_end[:, 1:, :-1], ((0, 0), (0, 0), (1, 0)))[:, :, unit]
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


def each_subject(exits: Sequence[Exits]) -> Ints:
    """Return the units of a sample without clusters."""
    return np.arange(max(exit.arm.rows[-1] for exit in exits) + 1)


def direct_covariance(exits: Sequence[Exits], direct: list[Floats], unit: Ints | None) -> Floats:
    """Return the covariance between all steps if the weights are fixed, (arm, arm, step, step)."""
    unit = each_subject(exits) if unit is None else unit
    tallies = [exit.tally(weights, unit) for exit, weights in zip(exits, direct, strict=True)]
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
        return unit_products(exits, direct, cluster)
    squares = [
        exit.squares(weights)
        if exit.arm.entry is None
        else unit_products([exit], [weights], each_subject([exit]))[0, 0]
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
        """Each record's derivative in the period in which it leaves. Later it is 0."""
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
    exits: Sequence[PeriodExits], direct: list[Floats], unit: Ints | None
) -> Floats:
    """Sum the products of the units' influence, which is ``leaving + gain * staying``."""
    if unit is None:
        if exits[0].arm.entry is None:
            return direct_products(exits, direct, None)
        unit = each_subject(exits)
    size = exits[0].size
    # A cell holds the records of one unit that leave in one period.
    keys = [x.records(unit[x.arm.rows]).astype(np.int64) * size + x.group for x in exits]
    cells, cell = np.unique(np.concatenate(keys), return_inverse=True)
    cells_by_arm = np.split(cell, np.cumsum([len(own) for own in keys])[:-1])
    owner, period = np.divmod(cells, size)
    last = np.searchsorted(owner, owner, side="right") - 1
    before, after = [], []
    for exit, of_subjects, own in zip(exits, direct, cells_by_arm, strict=True):
        weights, gain = exit.records(of_subjects), np.append(exit.gain, 0.0)[period]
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
