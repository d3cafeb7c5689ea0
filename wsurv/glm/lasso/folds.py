"""Cross-validation folds."""

import numpy as np

from wsurv._typing import Ints
from wsurv.exceptions import DataError


def assign_folds(arm: Ints, units: Ints, cv: int, seed: int) -> Ints:
    """Give each row a fold from 0 to ``cv - 1``, so that every fold holds every arm.

    Rows with the same number in `units` share a fold. Units are dealt out in strata: those
    that span several arms, and those within each arm. A unit's fold depends on the seed and on its
    rank in its stratum, and so neither on the order of the rows nor on the order of the arms.
    """
    if cv < 2:
        raise DataError(f"Cross-validation needs at least 2 folds, but cv={cv}.")
    labels, unit = np.unique(units, return_inverse=True)
    members = np.zeros((int(arm.max()) + 1, len(labels)), dtype=bool)
    members[arm, unit] = True
    fewest = int(members.sum(axis=1).min())
    if fewest < cv:
        kind = "subject" if len(labels) == len(units) else "cluster"
        remedy = f"Use cv={fewest}, or give" if fewest >= 2 else "Give"
        raise DataError(
            f"Cross-validation with cv={cv} needs at least {cv} {kind}s in each arm, but one arm "
            f"has {fewest}. {remedy} the penalty as alpha=."
        )
    spanning = members.sum(axis=0) > 1
    fold = np.empty(len(labels), dtype=np.intp)
    # Each arm's deal goes on from where that of the spanning units stopped.
    for stratum, start in [(spanning, 0), *((own, spanning.sum()) for own in members & ~spanning)]:
        fold[stratum] = (start + np.random.default_rng(seed).permutation(int(stratum.sum()))) % cv
    return fold[unit]
