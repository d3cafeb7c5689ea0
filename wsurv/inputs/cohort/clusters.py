"""Groups of subjects that may depend on each other."""

from collections.abc import Hashable

import numpy as np

from wsurv._typing import Ints
from wsurv.core.notes import warn
from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import Column
from wsurv.inputs.columns.levels import check_missing_marks, find_levels, look_alikes


def read_cluster(column: Column, arm: Ints | None, labels: tuple[Hashable, ...]) -> Ints:
    """Return codes in the order of the sorted cluster labels. `labels` are those of the arms."""
    levels = find_levels(column.decoded())
    if column.decoded().kind == "text":
        check_missing_marks(column.name, levels.labels)
        if alike := look_alikes(column.name, levels.labels):
            warn(alike + " They are kept as separate clusters.")
    for code, level in enumerate(labels):
        own = levels.codes[arm == code]
        if (own == own[0]).all():
            raise DataError(
                f"All subjects in arm {level!r} are in one cluster of {column.name}, "
                f"{levels.labels[own[0]]!r}. A clustered variance needs at least two clusters in "
                "each arm, and many more to be reliable."
            )
    return levels.codes.astype(np.intp)
