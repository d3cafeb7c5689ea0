"""``propensity=``: match new data with the cohort of that fit, which is called `reused` here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Ints
from wsurv.core.notes import plain, warn
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError, listing
from wsurv.inputs.columns import Column, examples, listed
from wsurv.inputs.source import KeptData, named_rows, source_of
from wsurv.inputs.table import DataTable, Rows, in_order, positions_in

_REFIT = "Fit the propensity score on the same rows, or pass confounders= instead."


def locate(reused: Cohort, table: DataTable, ids: Column | None) -> Ints:
    """Return the position of each row of `table` in the data of the reused fit, or -1.

    Subjects are matched by their `ids`, if those data have them too.
    """
    fitted: Rows = source_of(reused).rows
    if ids is not None and ids.name in (*fitted.table.places, fitted.table.index.name):
        known = fitted.table.index
        if ids.name in fitted.table.places:
            known = pd.Index(fitted.table.column(ids.name).decoded().values)
        if not known[fitted.positions].is_unique:
            raise DataError(
                f"The propensity score was fitted on several rows with the same {ids.name}. Fit "
                "it on each subject's first row, or pass confounders= instead."
            ).coded("repeated_subjects")
        seen = np.concatenate([fitted.positions, *source_of(reused).left_out.values()])
        seen = seen[~known[seen].duplicated()]
        return np.append(seen, -1)[positions_in(known[seen], pd.Index(ids.decoded().values))]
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
    ).coded("propensity_mismatch")


def left_out(reused: Cohort, places: Ints) -> dict[str, Bools]:
    """Mark the rows that the reused fit dropped, by reason. `places` comes from `locate`."""
    return {why: np.isin(places, rows) for why, rows in source_of(reused).left_out.items()}


def match_rows(reused: Cohort, places: Ints, rows: Rows, missing: Mapping[str, int]) -> Ints:
    """Return the position of each of `rows` in the reused cohort. Refuse different subjects."""
    fitted = source_of(reused).rows
    order = _among(fitted, places if rows.whole else places[rows.positions])
    if (order < 0).any():
        raise DataError(
            f"The propensity score was fitted without {np.count_nonzero(order < 0):,} of these "
            f"rows, at the index labels {examples(rows.index[order < 0])}. {_REFIT}"
        ).coded("propensity_mismatch")
    if len(order) < reused.nobs:
        why = f" (missing values in {listed(missing)})" if missing else ""
        absent = reused.index[np.setdiff1d(np.arange(reused.nobs), order)]
        raise DataError(
            f"The propensity score was fitted on {len(absent):,} rows that are not used here"
            f"{why}, at the index labels {examples(absent)}. {_REFIT}"
        ).coded("propensity_mismatch")
    return _one_copy(order, fitted.positions)


def _one_copy(own: Ints, fitted: Ints) -> Ints:
    """Return `own`, or the equal array `fitted` of the reused cohort, which saves memory."""
    return fitted if np.array_equal(own, fitted) else own


def _among(rows: Rows, places: Ints) -> Ints:
    """Turn positions in the table into positions among `rows`, with -1 for any not among them."""
    if rows.whole:
        return places
    ranks = np.full(len(rows.table) + 1, -1)
    ranks[rows.positions] = np.arange(len(rows))
    return ranks[places]


def _changed_confounders(reused: Cohort, order: Ints, rows: Rows) -> tuple[str, ...]:
    """Return the confounders whose values are no longer those that the score was fitted on.

    Refuse a column that has the same values on other rows. That happens if the data were sorted
    within arms and renumbered, which the check of the treatment cannot detect.
    """
    source, changed = source_of(reused), []
    fitted = source.rows.table
    shared = [x for x in source.confounder_columns if x in fitted.places and x in rows.table.places]
    positions = order if source.rows.whole else source.rows.positions[order]
    old, new = fitted.frame, rows.table.frame
    if old is not None and new is not None and np.array_equal(positions, rows.positions):
        shared = [x for x in shared[:1000] if old is not new and not old[x].equals(new[x])]
    for name in shared[:1000]:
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
            ).coded("propensity_mismatch")
        # A file that was written and read again may differ in the last digits.
        rounded = "f" in (before.dtype.kind, now.dtype.kind)
        if not (np.allclose(before, now, 1e-6, 0) if rounded else np.array_equal(before, now)):
            changed.append(name)
    return tuple(changed)


def inherit_arms(reused: Cohort, treated: Any, reference: Any) -> tuple[Any, Any]:
    """Fill in the ``treated=`` and ``reference=`` that the propensity score was fitted with."""
    if reused.n_arms > 2 and reference is None:
        reference = reused.levels[0]
    settled = reused.n_arms == 2 and reference is not None
    if treated is None and reused.treated is not None and not settled:
        treated = reused.levels[reused.treated]
    return treated, reference


def _same_arms(reused: Cohort, order: Ints, own: Cohort) -> Cohort:
    """Check that each subject has the same treatment, and order the arms as in the reused fit."""
    arm, levels, treated = own.arm, own.levels, own.treated
    if len(levels) > 2 and set(levels) == set(reused.levels):
        if levels[0] != reused.levels[0]:
            raise DataError(
                f"The reference level is {levels[0]!r} here, but {reused.levels[0]!r} in the "
                "propensity score. Fit it with the same reference=."
            ).coded("propensity_mismatch")
        places = np.array([reused.levels.index(level) for level in levels])
        arm, levels = places[arm], reused.levels
        treated = None if treated is None else int(places[treated])
    differ = np.count_nonzero(arm != reused.arm[order])
    if (len(levels) == 2 and differ == len(order)) or (
        not differ and reused.treated not in (None, treated)
    ):
        assert treated is not None
        raise DataError(
            f"The treated level is {levels[treated]!r} here, but the propensity score took "
            "another arm as treated. Fit it with the same treated=."
        ).coded("propensity_mismatch")
    if differ:
        raise DataError(
            f"The treatment {own.treatment_name} differs from that of the propensity score "
            f"({reused.treatment_name}) in {differ:,} rows. {_REFIT}"
        ).coded("propensity_mismatch")
    return replace(own, arm=_one_copy(arm, reused.arm), levels=levels, treated=treated)


def _same_groups(first: Ints, second: Ints) -> bool:
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def _same_sampling(reused: Cohort, order: Ints, own: Cohort) -> Cohort:
    """Take any clusters and strata of the reused fit. Refuse different ones in the new data."""
    if reused.cluster is None:
        return own
    cluster, strata = own.cluster, own.strata
    differs = DataError(
        "cluster differs from that of the propensity score, or sampling_strata does. Fit it with "
        "the same cluster= and sampling_strata=, which then carry over, or with neither."
    ).coded("propensity_mismatch")
    if reused.strata is not None:
        fitted = reused.strata.take(order)
        if strata is None and cluster is not None:
            cluster = fitted.stratum * len(order) + cluster
        elif strata is not None and not _same_groups(strata.stratum, fitted.stratum):
            raise differs
        strata = fitted
    if cluster is not None and not _same_groups(cluster, reused.cluster[order]):
        raise differs
    return replace(own, cluster=reused.cluster[order], strata=strata)


def inherit(reused: Cohort, places: Ints, order: Ints, own: Cohort) -> Cohort:
    """Check the cohort read from the new data against the reused one, and add what that has."""
    changed = _changed_confounders(reused, order, source_of(own).rows)
    own = _same_arms(reused, order, own)
    given = own.sampling_weights
    if given is not None and not np.allclose(given, reused.case_weights[order], 1e-9, 0):
        raise DataError(
            "sampling_weights differ from those of the propensity score. Fit it with the same "
            "sampling_weights=; they then carry over."
        ).coded("propensity_mismatch")
    own = _same_sampling(reused, order, own)
    confounders = reused.confounders
    if confounders is not None and not in_order(order):
        confounders = confounders.take(order)
    if changed:
        note = plain(
            "data_changed",
            f"The data differ from those of the propensity score in {listing(changed)}. The "
            "weights, and balance() without terms, rest on the old values. If the new ones "
            "are corrections, fit the propensity score again.",
        )
        warn(note)
        own = replace(own, notes=(note,))
    weights = reused.sampling_weights
    return replace(
        own,
        confounders=confounders,
        warned=reused.warned,
        sampling_weights=None if weights is None else weights[order],
        source=_inherit_source(reused, places, order, source_of(own)),
    )


def _inherit_source(reused: Cohort, places: Ints, order: Ints, own: KeptData) -> KeptData:
    """Add to `own` the reused fit's confounders, and the columns that only its data have."""
    source, named, table = source_of(reused), named_rows(reused), own.rows.table
    assert named.table.frame is not None
    if named is not source.rows:
        places = _among(source.rows, places)
    frame = table.frame
    if frame is None or not named.table.places.keys() <= table.places.keys():
        rest = named.table.frame
        rest = rest.loc[:, [name not in table.places for name in rest.columns]]
        if not np.array_equal(places, np.arange(len(rest))):
            rest = rest.reindex(places).reset_index(drop=True)
        frame = rest if frame is None else pd.concat([frame, rest], axis=1)
    coding = source.coding
    if not in_order(order):
        coding = replace(coding, order=np.arange(reused.nobs)[coding.order][order])
    return replace(
        own,
        rows=Rows(
            replace(table, frame=frame), _one_copy(own.rows.positions, source.rows.positions)
        ),
        missing={**own.missing, **source.missing},
        confounder_columns=source.confounder_columns,
        coding=coding,
        used_subset=own.used_subset or source.used_subset,
        baseline_rows=order,
    )


def rows_in(reused: Cohort, sample: Cohort) -> Ints:
    """Return the position in `reused` of each row of a sample that was read with it."""
    rows = source_of(sample).baseline_rows
    assert rows is not None and len(rows) == reused.nobs
    return rows
