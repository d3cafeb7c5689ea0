"""``cluster=`` and ``sampling_strata=``: the groups in which subjects were sampled."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from wsurv._typing import Ints
from wsurv.core.sampling import Strata
from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import Column, examples
from wsurv.inputs.columns.levels import Levels, find_groups
from wsurv.inputs.columns.table import Rows


def read_sampling(
    options: Mapping[str, Column], rows: Rows, arm: Ints | None, arms: tuple[Hashable, ...]
) -> dict[str, Any]:
    """Return the fields ``cluster`` and ``strata`` of a cohort, as far as `options` give them."""
    given, fields = options.get("cluster"), {}
    if "sampling_strata" in options:
        fields = _nested(options["sampling_strata"], given, rows)
    elif given is not None:
        fields = {"cluster": find_groups(rows.of(given), "clusters").codes.astype(np.intp)}
    for code, level in enumerate(arms if given is not None else ()):
        own = np.flatnonzero(arm == code)
        if given is not None and len(own) and np.ptp(fields["cluster"][own]) == 0:
            only = examples(given.take(rows.positions[own[:1]]).values)
            raise DataError(
                f"All subjects in arm {level!r} are in one cluster of {given.name}, {only}. A "
                "clustered variance needs at least two clusters in each arm, and many more to "
                "be reliable."
            )
    return fields


def _nested(stratum: Column, cluster: Column | None, rows: Rows) -> dict[str, Any]:
    """Number the clusters within strata. All rows of the data count towards a stratum's size."""
    known = np.ones(len(rows.table), dtype=bool)
    for column in (stratum, cluster or stratum):
        known[column.missing] = False
    sampled = np.flatnonzero(known)
    strata = find_groups(stratum.take(sampled), "strata")
    within = sampled if cluster is None else find_groups(cluster.take(sampled), "clusters").codes
    keys = strata.codes.astype(np.int64) * len(known) + within
    sizes = np.bincount(np.unique(keys) // len(known))
    analysed = np.searchsorted(sampled, rows.positions)
    used, codes = np.unique(strata.codes[analysed], return_inverse=True)
    if len(single := used[sizes[used] == 1]):
        raise _single_clusters(strata, single, np.flatnonzero(sizes > 1), cluster)
    return {
        "cluster": np.unique(keys[analysed], return_inverse=True)[1],
        "strata": Strata(codes, sizes[used]),
    }


def _single_clusters(
    strata: Levels, single: Ints, others: Ints, cluster: Column | None
) -> DataError:
    name, labels = strata.name, strata.labels
    unit = "row" if cluster is None else f"cluster of {cluster.name}"
    if not len(others):
        return DataError(
            f"Every stratum of {name} has only one {unit}, and a variance needs two. Clusters lie "
            "within strata: are sampling_strata= and cluster= swapped? If not, leave out "
            "sampling_strata=."
        )
    merged = {labels[j]: labels[others[np.abs(others - j).argmin()]] for j in single}
    call = f"sampling_strata=data[{name!r}].replace({merged!r})"
    if cluster is not None:
        call += f", cluster=data.groupby({[name, cluster.name]!r}).ngroup()"
    return DataError(
        f"{name} has strata with only one {unit}, and a variance needs two: {examples(merged)}. "
        "If the data are part of a survey, pass all of it and choose the rows with subset=. "
        f"Otherwise merge each such stratum with a similar one, as in {call}."
    )
