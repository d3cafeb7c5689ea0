"""The size of weights over follow-up, which can grow or shrink by many powers of ten.

A factor that everyone in an arm shares at one time cancels from the arm's curve. Left in, it would
swamp the running sums of other times with rounding error, and pass for unequal weights.
"""

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.follow_up import unspanned
from wsurv.estimators.follow_up.pieces import Pieces

# Numbers within this ratio of each other can share a running sum, and so can their squares.
_ALIKE = 1e4


def size_classes(values: Floats) -> Ints | None:
    """Number the `values`, which are 0 or more, by their size. Return None if all are alike."""
    largest = values.max(initial=0.0)
    smallest = values.min(where=values > 0, initial=largest)
    if largest <= _ALIKE**1.5 * smallest:
        return None
    return np.asarray(np.log(np.maximum(values, smallest) / smallest) // np.log(_ALIKE), np.intp)


def changes_of_size(pieces: Pieces, weights: Floats) -> Floats:
    """Return the further times at which to cut all pieces, so that a factor can be taken out.

    They are the times at which weights of some size first appear, or are last seen.
    """
    if (classes := size_classes(weights)) is None:
        return np.empty(0)
    members = [(classes == size) & (weights > 0) for size in np.unique(classes[weights > 0])]
    times = np.unique([(pieces.start[x].min(), pieces.stop[x].max()) for x in members])
    return np.asarray(times[~unspanned(times, pieces.start, pieces.stop)])


def shared_factor(pieces: Pieces, baseline: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Return the times that no piece spans, and the shared factor before the first and after each.

    It is the mean `factor` of those at risk just after the time, weighted by their `baseline`
    weights. It is 1 while no weight changes.
    """
    times = np.unique(pieces.start[~pieces.is_first])
    times = times[unspanned(times, pieces.start, pieces.stop)]
    block = np.searchsorted(times, pieces.start, side="right")
    opens = (pieces.start == np.append(np.nan, times)[block]) & (baseline * factor > 0)

    def total(rows: Ints, values: Floats | None = None) -> Floats:
        return np.bincount(block[rows], values, len(times) + 1).astype(float)

    rows = np.flatnonzero(opens)
    if block[pieces.is_first].any():
        # A late entrant's first weight holds what was shared by then, as told by those before.
        going_on = np.flatnonzero(opens & ~pieces.is_first & (np.roll(factor, 1) > 0))
        growth = total(going_on, np.log(factor[going_on] / factor[going_on - 1]))
        so_far = np.exp(np.cumsum(growth / np.maximum(total(going_on), 1)))
        on_entry = so_far[block[pieces.is_first]][np.cumsum(pieces.is_first) - 1]
        baseline, factor = baseline / on_entry, factor * on_entry
    before, after = total(rows, baseline[rows]), total(rows, (baseline * factor)[rows])
    return times, np.divide(after, before, out=np.ones(len(before)), where=before > 0)
