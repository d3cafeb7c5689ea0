"""The size of weights over follow-up, which can grow or shrink by many powers of ten.

A factor that everyone in an arm shares at one time cancels from the arm's curve. If it were left
in, its rounding error would swamp the running sums of other times, and its changes over time would
be mistaken for unequal weights between subjects.
"""

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.follow_up import unspanned
from wsurv.estimators.follow_up.pieces import Pieces

# Numbers within this ratio of each other can share a running sum, and so can their squares.
_ALIKE = 1e4
# The mean of the weights over follow-up is scaled down to this wherever it is larger.
_LARGEST_MEAN = 1e3


def size_classes(values: Floats) -> Ints | None:
    """Class `values` of 0 or more by their order of magnitude. Return None if all are alike."""
    largest = values.max(initial=0.0)
    smallest = values.min(where=values > 0, initial=largest)
    if largest <= _ALIKE**1.5 * smallest:
        return None
    return np.asarray(np.log(np.maximum(values, smallest) / smallest) // np.log(_ALIKE), np.intp)


def changes_of_size(pieces: Pieces, weights: Floats) -> Floats:
    """Return the extra times at which to cut all pieces, so that `shared_factor` can change there.

    They are the times at which weights of some order of magnitude first appear, or last appear.
    """
    if (classes := size_classes(weights)) is None:
        return np.empty(0)
    members = [(classes == size) & (weights > 0) for size in np.unique(classes[weights > 0])]
    times = np.unique([(pieces.start[x].min(), pieces.stop[x].max()) for x in members])
    return np.asarray(times[~unspanned(times, pieces.start, pieces.stop)])


def shared_factor(
    pieces: Pieces, weights: Floats, factor: Floats, given: Floats | None
) -> tuple[Floats, Floats] | None:
    """Return the times that no piece spans, and a divisor for the weights in each stretch between.

    There is one more divisor than there are times. It is the mean, among those at risk, of the
    caller's `given` part of the `factor`, whose scale is arbitrary. The scale of the fitted part is
    kept, up to a mean of `_LARGEST_MEAN`: it says how many subjects an event stands for, which the
    limits for few events need. The answer is None if nothing needs dividing.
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
        # The factors of late entrants start at 1, although the shared factor has grown by then.
        # Estimate that growth from the subjects who were already followed.
        on = np.flatnonzero(opens & ~pieces.is_first & (np.roll(given, 1) > 0))
        growth = mean(on, np.log(given[on] / given[on - 1]), np.ones(len(on)), 0.0)
        on_entry = np.exp(np.cumsum(growth))[block[pieces.is_first]][np.cumsum(pieces.is_first) - 1]
    whole = (factor * on_entry)[rows]
    baseline = weights[rows] / whole
    shared = 1.0 if given is None else mean(rows, (given * on_entry)[rows], baseline, 1.0)
    return times, np.maximum(shared, mean(rows, whole, baseline, 1.0) / _LARGEST_MEAN)
