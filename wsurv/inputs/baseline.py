"""The matching of new data with the cohort of a fitted propensity score."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Ints
from wsurv.exceptions import DataError
from wsurv.inputs.columns import examples
from wsurv.inputs.rows import Rows, Source
from wsurv.inputs.sample import Cohort
from wsurv.inputs.table import Table, positions_in

_REFIT = "Fit the propensity score on the same rows, or pass confounders= instead."


def locate(baseline: Cohort, table: Table) -> Ints:
    """Return where each row of `table` stands in the baseline's data, or -1."""
    fitted: Rows = baseline.source.rows
    by_label = table.labelled and fitted.table.labelled
    if table.index.equals(fitted.table.index) if by_label else len(table) == len(fitted.table):
        return np.arange(len(table))
    if table.index.equals(fitted.index) if by_label else len(table) == len(fitted):
        return fitted.positions
    if by_label and fitted.table.index.is_unique and table.index.is_unique:
        return positions_in(fitted.table.index, table.index)
    cause = "their indexes differ and hold repeated labels" if by_label else "there is no index"
    raise DataError(
        f"The {len(table):,} rows here cannot be matched with the {len(fitted.table):,} rows of "
        f"the propensity score: {cause}. {_REFIT}"
    )


def left_out(baseline: Cohort, places: Ints) -> dict[str, Bools]:
    """Return masks of the rows that the baseline dropped, by reason."""
    return {why: np.isin(places, rows) for why, rows in baseline.source.left_out.items()}


def match_rows(baseline: Cohort, places: Ints, rows: Rows, why_fewer: str) -> Ints:
    """Return the position in the baseline of each of `rows`, which must be the same subjects."""
    order = _ranks(baseline.source)[places[rows.positions]]
    if (order < 0).any():
        raise DataError(
            f"The propensity score was fitted without {np.count_nonzero(order < 0):,} of these "
            f"rows, at the index labels {examples(rows.index[order < 0])}. {_REFIT}"
        )
    if len(order) < baseline.nobs:
        absent = baseline.index[np.setdiff1d(np.arange(baseline.nobs), order)]
        raise DataError(
            f"The propensity score was fitted on {len(absent):,} rows that are not used here"
            f"{why_fewer}, at the index labels {examples(absent)}. {_REFIT}"
        )
    _check_not_shuffled(baseline.source, order, rows)
    return order


def _ranks(source: Source) -> Ints:
    """The position in the cohort of each row of its data, or -1; so also at position -1."""
    ranks = np.full(len(source.rows.table) + 1, -1)
    ranks[source.rows.positions] = np.arange(len(source.rows))
    return ranks


def _check_not_shuffled(source: Source, order: Ints, rows: Rows) -> None:
    """Catch rows that were sorted within arms and renumbered: their treatments still match."""
    fitted = source.rows.table
    shared = source.confounder_columns & fitted.places.keys() & rows.table.places.keys()
    positions = source.rows.positions[order]
    in_place = np.array_equal(positions, rows.positions)
    for name in sorted(shared)[:50]:
        if in_place and fitted.equal_columns(rows.table, name):
            continue
        before = np.asarray(fitted.column(name).values)[positions]
        now = np.asarray(rows.table.column(name).values)[rows.positions]
        if {before.dtype.kind, now.dtype.kind} - set("biuf") and before.dtype != now.dtype:
            continue
        if before.dtype.kind == "O":
            before, now = np.split(pd.factorize(np.concatenate([before, now]))[0], 2)
        if (before != now).any() and (np.sort(before) == np.sort(now)).all():
            raise DataError(
                f"{name} has the same values as when the propensity score was fitted, but on "
                f"other rows. Were the data sorted and the index reset? {_REFIT}"
            )


def inherit_arms(baseline: Cohort, treated: Any, reference: Any) -> tuple[Any, Any]:
    """Fill in the ``treated=`` and ``reference=`` that the propensity score was fitted with."""
    if baseline.n_arms > 2 and reference is None:
        reference = baseline.levels[0]
    settled = baseline.n_arms == 2 and reference is not None
    if treated is None and baseline.treated is not None and not settled:
        treated = baseline.levels[baseline.treated]
    return treated, reference


def _same_arms(baseline: Cohort, order: Ints, fields: dict[str, Any]) -> dict[str, Any]:
    """Check that each subject has the same treatment. Return the arms in the baseline's order."""
    arm, levels, treated = (fields[name] for name in ("arm", "levels", "treated"))
    if len(levels) > 2 and set(levels) == set(baseline.levels):
        if levels[0] != baseline.levels[0]:
            raise DataError(
                f"The reference level is {levels[0]!r} here, but {baseline.levels[0]!r} in the "
                "propensity score. Fit it with the same reference=."
            )
        places = np.array([baseline.levels.index(level) for level in levels])
        arm, levels = places[arm], baseline.levels
        treated = None if treated is None else int(places[treated])
    differ = np.count_nonzero(arm != baseline.arm[order])
    if (len(levels) == 2 and differ == len(order)) or (
        not differ and baseline.treated not in (None, treated)
    ):
        raise DataError(
            f"The treated level is {levels[treated]!r} here, but the propensity score took "
            "another arm as treated. Fit it with the same treated=."
        )
    if differ:
        raise DataError(
            f"The treatment {fields['treatment_name']} differs from that of the propensity score "
            f"({baseline.treatment_name}) in {differ:,} rows. {_REFIT}"
        )
    return {"arm": arm, "levels": levels, "treated": treated}


def inherit(baseline: Cohort, order: Ints, fields: dict[str, Any]) -> dict[str, Any]:
    """Check the `fields` read from the new data, and return those that the baseline supplies."""
    arms = _same_arms(baseline, order, fields)
    given = fields["sampling_weights"]
    if given is not None and not np.allclose(given, baseline.case_weights[order], 1e-9, 0):
        raise DataError(
            "sampling_weights differ from those of the propensity score. Fit it with the same "
            "sampling_weights=; they then carry over."
        )
    cluster = fields["cluster"]
    if baseline.cluster is not None:
        fitted = baseline.cluster[order]
        if cluster is not None and (pd.factorize(cluster)[0] != pd.factorize(fitted)[0]).any():
            raise DataError(
                "cluster differs from that of the propensity score. Fit it with the same "
                "cluster=, which then carries over, or with none."
            )
        cluster = fitted
    source, confounders = baseline.source, baseline.confounders
    if (np.diff(order) < 0).any():
        source = replace(source, rows=Rows(source.rows.table, source.rows.positions[order]))
        confounders = None if confounders is None else confounders.take(order)
    weights = baseline.sampling_weights
    return arms | {
        "confounders": confounders,
        "sampling_weights": None if weights is None else weights[order],
        "cluster": cluster,
        "source": source,
    }


def rows_in(baseline: Cohort, sample: Cohort) -> Ints:
    """Return the position in `baseline` of each row of a sample that was read with it."""
    return _ranks(baseline.source)[sample.source.rows.positions]
