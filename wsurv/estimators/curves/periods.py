"""The sums of `exits` for the change in log survival over each period."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.estimators.exits import Exits, direct_products, each_subject
from wsurv.estimators.risk import ArmRisk, tail_sums
from wsurv.glm.matrices import Matrix


class PeriodExits(Exits):
    """Each of `steps` ends a period."""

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
