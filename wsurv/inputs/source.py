"""The copy of its data that a cohort keeps, and how to restrict a sample to some subjects."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design, dense_column
from wsurv.core.rank import independent_terms, varying_terms
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError
from wsurv.inputs.expressions import Expression
from wsurv.inputs.levels import find_levels
from wsurv.inputs.selection import Selection, Step
from wsurv.inputs.table import DataTable, Rows
from wsurv.inputs.terms import Coding


@dataclass(frozen=True, eq=False)
class Unweighted:
    """Rows whose ``weights`` are 0, such as the unmatched: in the study, but not in the fit."""

    positions: Ints
    # -1 where the treatment cannot be computed.
    arm: Ints
    case_weights: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptData:
    """A private copy of the data that a cohort was read from, and why any row was left out."""

    rows: Rows
    # Positions in the table, by the reason for leaving them out. The rest are outside the subset.
    left_out: Mapping[str, Ints]
    # The missing values of each column in use that had some, before their rows were dropped.
    missing: Mapping[str, int]
    # The columns that the confounders were made from, in the order written.
    confounder_columns: tuple[str, ...]
    coding: Coding
    unweighted: Unweighted
    # The position of each row in the cohort of a propensity fit that is reused.
    baseline_rows: Ints | None = None
    used_subset: bool = False
    # The name of the ``id=`` column, if any. The fields above then refer to each subject's first
    # row.
    id_name: str | None = None
    n_subjects: int
    # In a target trial, the subjects are copies of people. `rows` then holds the row at which each
    # copy starts, and this is the person of each. `left_out` has one row for each person who has no
    # copy left.
    person: Ints | None = None

    @property
    def n_rows(self) -> int:
        return len(self.rows.table)

    @property
    def flow(self) -> dict[str, int]:
        dropped = {why: len(rows) for why, rows in self.left_out.items()}
        analysed = len(self.rows if self.person is None else np.unique(self.person))
        outside = self.n_subjects - analysed - sum(dropped.values())
        counts = {Step.EMPTY: dropped.pop(Step.EMPTY, 0), Step.SUBSET: outside}
        return {
            Step.IN_DATA.value: self.n_subjects,
            **{step.value: count for step, count in counts.items() if count},
            **dropped,
            Step.ANALYSED.value: analysed,
        }


def unweighted_rows(
    treatment: Expression, chosen: Selection, levels: tuple[Any, ...]
) -> Unweighted:
    """Find the subjects of these arms who are left out only because their ``weights`` are 0."""
    table, ones = chosen.table, np.broadcast_to(1.0, len(chosen.table))
    case_weights = chosen.weights.get("sampling_weights", ones)
    zero = (chosen.weights.get("weights", ones) == 0) & (case_weights > 0)
    zero &= chosen.left_out.get(Step.ZERO_WEIGHT, False) & treatment.known(len(table))
    positions, arm = np.flatnonzero(zero), np.full(np.count_nonzero(zero), -1)
    with suppress(DataError):
        if len(positions):
            everyone = Rows(table, np.flatnonzero(chosen.used | zero))
            arm = find_levels(treatment.column(everyone).decoded()).among(levels)
            arm = arm[zero[everyone.positions]]
            positions, arm = positions[arm >= 0], arm[arm >= 0]
    return Unweighted(positions, arm, case_weights[positions])


def source_of(cohort: Cohort) -> KeptData:
    if not isinstance(cohort.source, KeptData):
        message = "This fit no longer holds its data, so it cannot read further columns."
        raise DataError(message).coded("not_available")
    return cohort.source


def data_columns(cohort: Cohort) -> dict[str, pd.Series]:
    """Return the columns of all the data that `cohort` was read from, if it still has them."""
    frame = None if cohort.source is None else named_rows(cohort).table.frame
    return {} if frame is None else {str(name): values for name, values in frame.items()}


def named_rows(cohort: Cohort) -> Rows:
    """Return the cohort's rows in a table with columns: its data, or else its confounders."""
    rows = source_of(cohort).rows
    if rows.table.frame is not None:
        return rows
    design = cohort.confounders or Design(np.empty((cohort.nobs, 0)), ())
    columns: Any = design.matrix
    if sparse.issparse(design.matrix):
        columns = {
            name: pd.arrays.SparseArray(dense_column(design.matrix, j), fill_value=0.0)
            for j, name in enumerate(design.names)
        }
    frame = pd.DataFrame(columns, columns=list(design.names), copy=False)
    return Rows(DataTable(cohort.index, True, frame), np.arange(cohort.nobs))


def narrowed(
    sample: Sample, kept: Bools, why: str, *, penalized: bool, unweighted: Bools | None = None
) -> Sample:
    """Return the subjects `kept`, without the terms that are constant or collinear among them.

    Unlike ``Sample.take``, this keeps the copy of the data, and the flow table lists the other
    subjects under the reason `why`. Collinear terms are dropped unless the fit is `penalized`, as
    a lasso can use them. `unweighted` marks which rows of zero weight stay in the study.
    """
    part = sample.take(np.flatnonzero(kept))
    changes: dict[str, Any] = {}
    for name in ("confounders", "censoring_terms", "outcome_terms"):
        if (design := getattr(part, name)) is not None:
            changes[name], _ = (
                varying_terms(design) if penalized else independent_terms(design, part.case_weights)
            )
    if part.copies is not None and (lost := sample.nobs - part.nobs):
        counts = {**part.copies.left_out, why: part.copies.left_out.get(why, 0) + lost}
        changes["copies"] = replace(part.copies, left_out=counts)
    if left_out := sample.n_people - part.n_people:
        changes["dropped"] = {**sample.dropped, why: sample.dropped.get(why, 0) + left_out}
    if sample.draws is not None:
        changes["draws"] = round(sample.draws * float(kept.mean()))
    if sample.source is not None:
        changes["source"] = _narrowed_source(source_of(sample), kept, why, unweighted)
    return replace(part, **changes)


def _narrowed_source(source: KeptData, kept: Bools, why: str, stay: Bools | None) -> KeptData:
    positions, order, others = source.rows.positions, source.coding.order, source.unweighted
    if isinstance(order, slice):
        order = np.arange(len(kept))
    if stay is not None:
        others = Unweighted(others.positions[stay], others.arm[stay], others.case_weights[stay])
    gone, person = positions[~kept], source.person
    if person is not None:
        people, first = np.unique(person, return_index=True)
        gone, person = positions[first[~np.isin(people, person[kept])]], person[kept]
    left_out = np.union1d(source.left_out.get(why, positions[:0]), gone)
    return replace(
        source,
        rows=Rows(source.rows.table, positions[kept]),
        left_out={**source.left_out, why: left_out},
        coding=replace(source.coding, order=order[kept]),
        unweighted=others,
        person=person,
        baseline_rows=None,
    )
