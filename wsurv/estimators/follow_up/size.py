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
_LARGEST_MEAN = 1e3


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


def shared_factor(
    pieces: Pieces, weights: Floats, factor: Floats, given: Floats | None
) -> tuple[Floats, Floats] | None:
    """Return the times that no piece spans, and what to take out before the first and after each.

    That is the mean of the caller's `given` part of the `factor` among those at risk, since its
    size is arbitrary. The size of the rest says for how many subjects an event stands, which the
    limits for few events need. So it stays, up to a mean of `_LARGEST_MEAN`.
    """
    if given is None and factor.max() <= _LARGEST_MEAN:
        return None
    times = np.unique(pieces.start[~pieces.is_first])
    times = times[unspanned(times, pieces.start, pieces.stop)]
    block = np.searchsorted(times, pieces.start, side="right")
    opens = (pieces.start == np.append(np.nan, times)[block]) & (weights > 0)

    def mean(rows: Ints, values: Floats, by: Floats, otherwise: float) -> Floats:
        total, count = (np.bincount(block[rows], x, len(times) + 1) for x in (by * values, by))
        return np.divide(total, count, out=np.full(len(total), otherwise), where=count > 0)

    rows, on_entry = np.flatnonzero(opens), np.ones(len(block))
    if given is not None and block[pieces.is_first].any():
        # A late entrant's first weight holds what was shared by then, as told by those before.
        on = np.flatnonzero(opens & ~pieces.is_first & (np.roll(given, 1) > 0))
        growth = mean(on, np.log(given[on] / given[on - 1]), np.ones(len(on)), 0.0)
        on_entry = np.exp(np.cumsum(growth))[block[pieces.is_first]][np.cumsum(pieces.is_first) - 1]
    whole = (factor * on_entry)[rows]
    baseline = weights[rows] / whole
    shared = 1.0 if given is None else mean(rows, (given * on_entry)[rows], baseline, 1.0)
    return times, np.maximum(shared, mean(rows, whole, baseline, 1.0) / _LARGEST_MEAN)
