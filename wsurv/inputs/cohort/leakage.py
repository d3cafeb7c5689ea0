"""The check that the treatment, time and event are not among the covariates."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._typing import Ints
from wsurv.core.design import Design, dense_column
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.source import source_of
from wsurv.inputs.columns.dtypes import Column
from wsurv.inputs.columns.request import Request
from wsurv.inputs.faults import Faults

_ADVICE = "Terms must be known before treatment starts, so leave it out."
_BY_LEVEL = " To see whether its effect differs between groups, fit each group with subset=."


def check_names(request: Request, faults: Faults) -> None:
    """Refuse terms whose columns determine the treatment, time or event.

    Sharing some columns is allowed: ``age`` is a fair confounder of ``age_at_exit - age``.
    """
    if request.table.frame is None:
        # Separate arrays share no names, so there the values decide.
        return
    in_use = {covariates.role: covariates.columns for covariates in request.covariates.values()}
    if request.baseline is not None:
        in_use["propensity"] = source_of(request.baseline).confounder_columns
    made_from = {what: x.columns for what, x in request.variables.items()}
    # The entry is known at baseline. It may be a confounder, and so may what it is made from.
    known = made_from.pop("entry", frozenset())
    made_from["time"] = made_from.get("time", known) - known
    made_from = {what: columns for what, columns in made_from.items() if columns}
    for role, (what, columns) in itertools.product(in_use, made_from.items()):
        if columns.issubset(in_use[role]):
            names, more = ", ".join(sorted(columns)), _BY_LEVEL if what == "treatment" else ""
            message = f"The {what} ({names}) is among the terms of {role}. {_ADVICE}{more}"
            faults.errors.append(DataError(message))
    for what, columns in made_from.items():
        if what != "treatment" and columns == made_from.get("treatment"):
            name = request.variables["treatment"].name
            raise DataError(f"The treatment {name} is also the {what}.")


def check_treatment(column: Column, arm: Ints, role: str, design: Design) -> None:
    """Refuse a term that marks one arm, or that is the treatment's own code."""
    n_arms = int(arm.max()) + 1
    # With two arms, the marker of one is the complement of the other's, which is tried too.
    for each in range(1 if n_arms == 2 else 0, n_arms):
        check_values("treatment", arm == each, role, design)
    if n_arms > 2 and column.decoded().kind == "number":
        check_values("treatment", column.decoded().floats(), role, design)


def check_values(what: str, values: Any, role: str, design: Design) -> None:
    """Refuse a term that is the variable under another name."""
    values = np.asarray(values)
    differs = values != values[0]
    # A term can match by chance in a tiny sample, or where nearly all values are the same.
    if len(values) < 20 or np.count_nonzero(differs) < 5:
        return
    copies = [values]
    if ((values == 0) | (values == 1)).all():
        if np.count_nonzero(~differs) < 5:
            return
        copies.append(values == 0)
    matrix = design.matrix
    probe = np.append(np.flatnonzero(differs)[:8], np.flatnonzero(~differs)[:8])
    for copy in copies:
        if sparse.issparse(matrix):
            possible = np.diff(matrix.indptr) == np.count_nonzero(copy)
        else:
            possible = (matrix[probe] == copy[probe, None]).all(axis=0)
        for j in np.flatnonzero(possible):
            if np.array_equal(dense_column(matrix, int(j)), copy):
                raise DataError(
                    f"The {what} is among the terms of {role}, as {design.names[j]}. {_ADVICE}"
                )
