"""Why calibration has no solution: a proof by linear programming that names the terms."""

import numpy as np
from scipy.optimize import linprog

from wsurv._typing import Floats, Ints

# Rows that enter the programme per round; few of them ever bind.
_BATCH = 300


def terms_at_fault(members: Floats, target: Floats) -> Ints:
    """Return columns on which `target` lies outside the convex hull of the rows of `members`.

    Columns that do so on their own come first. Failing those, the answer is the support of the
    direction d of least L1 norm with ``(row - target) @ d >= 1`` for every row, largest first.
    It is empty if there is no such direction.
    """
    gap = np.maximum(members.min(axis=0) - target, target - members.max(axis=0))
    if (gap > 1e-10).any():
        return np.argsort(-gap, kind="stable")[: np.count_nonzero(gap > 1e-10)]

    n_terms = len(target)
    direction = members.mean(axis=0) - target
    binding = np.empty(0, dtype=int)
    while True:
        margin = members @ direction - target @ direction
        if binding.size and margin.min() > 0.5:
            break
        margin[binding] = np.inf
        binding = np.union1d(binding, np.argsort(margin)[:_BATCH])
        rows = members[binding] - target
        answer = linprog(np.ones(2 * n_terms), np.hstack([-rows, rows]), -np.ones(len(rows)))
        if not answer.success:
            return np.empty(0, dtype=int)
        direction = answer.x[:n_terms] - answer.x[n_terms:]
        if len(binding) == len(members):
            break
    return leading(direction, 1e-7)


def leading(direction: Floats, share: float) -> Ints:
    """Return the positions, largest first, that carry more than `share` of the largest entry."""
    size = np.abs(direction)
    order = np.argsort(-size, kind="stable")
    return order[: np.count_nonzero(size > share * size.max(initial=0.0))]
