"""Further terms and columns of the data, on the rows of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.notes import warn
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.source import named_rows, source_of
from wsurv.inputs.columns.covariates import Covariates, are_names, read_covariates
from wsurv.inputs.columns.dtypes import Column
from wsurv.inputs.columns.table import Rows, Table, count_rows, positions_in
from wsurv.inputs.faults import Faults
from wsurv.inputs.rows.selection import incomplete, listed
from wsurv.inputs.terms.build import build_design
from wsurv.inputs.terms.every_level import Coding

NO_CONFOUNDERS = 'This fit has no confounders. Name the terms, as in terms="age + sex".'


@dataclass(frozen=True, eq=False)
class Study:
    """Everyone in the study: the fit's subjects, and any whose ``weights`` are 0."""

    arm: Ints
    case_weights: Floats
    # The positions of the fit's subjects among these.
    fitted: Ints

    def spread(self, weights: Floats) -> Floats:
        """Return the `weights` of the fit's subjects, with 0 for the others."""
        everyone = np.zeros(len(self.arm))
        everyone[self.fitted] = weights
        return everyone


@dataclass(frozen=True, eq=False)
class StudyTerms(Study):
    """Terms on everyone in the study."""

    design: Design
    coding: Coding


def further_terms(cohort: Cohort, terms: Any, env: patsy.EvalEnvironment) -> Design:
    """Compute terms outside the model on the rows of `cohort`.

    Values without an index are given for the cohort's rows, or for all rows of its data.
    """
    covariates, rows, _ = _read(cohort, terms, env, np.arange(0))
    return build_design(covariates, rows, keep_constant=True)[0]


def study_terms(cohort: Cohort, terms: Any, env: patsy.EvalEnvironment) -> StudyTerms:
    """Compute `terms`, or take the confounders if that is None, for a check of balance."""
    if terms is None:
        if cohort.confounders is None:
            raise DataError(NO_CONFOUNDERS)
        coding = Coding() if cohort.source is None else source_of(cohort).coding
        everyone = np.arange(cohort.nobs)
        return StudyTerms(cohort.arm, cohort.case_weights, everyone, cohort.confounders, coding)
    others = source_of(cohort).unweighted
    covariates, rows, known = _read(cohort, terms, env, others.positions[others.arm >= 0])
    study = study_of(cohort, known)
    design, coding = build_design(covariates, rows, keep_constant=True)
    return StudyTerms(study.arm, study.case_weights, study.fitted, design, coding)


def study_of(cohort: Cohort, known: Ints) -> Study:
    """Join the fit's subjects with the rows of zero weight at the positions `known`."""
    source = source_of(cohort)
    others = source.unweighted
    kept = np.isin(others.positions, known)
    if not kept.all():
        warn(
            f"The balance before weighting leaves out {np.count_nonzero(~kept):,} of the "
            f"{len(kept):,} rows of zero weight, whose terms or treatment are not known."
        )
    order = np.argsort(np.append(source.rows.positions, known), kind="stable")
    return Study(
        np.append(cohort.arm, others.arm[kept])[order],
        np.append(cohort.case_weights, others.case_weights[kept])[order],
        np.flatnonzero(order < cohort.nobs),
    )


def locate_terms(
    cohort: Cohort, terms: Any, env: patsy.EvalEnvironment, extra: Ints
) -> tuple[Covariates, Rows, Ints]:
    """Read `terms` for the cohort's rows, and for those of the `extra` rows that they cover.

    Return the terms, these rows in the terms' own table, and their positions in the data.
    """
    rows = source_of(cohort).rows
    wanted = np.union1d(rows.positions, extra) if len(extra) else rows.positions
    # `places` are the positions of the wanted rows in `table`.
    if isinstance(terms, str) or are_names(terms):
        named = named_rows(cohort)
        table, places = named.table, wanted if named is rows else named.positions
    elif count_rows(terms, "terms") == len(rows.table) > cohort.nobs:
        table, places = rows.table, wanted
    else:
        if isinstance(terms, pd.Series | pd.DataFrame) and len(extra) and terms.index.is_unique:
            extra = extra[positions_in(terms.index, rows.table.index[extra]) >= 0]
        else:
            extra = extra[:0]
        wanted = np.union1d(rows.positions, extra)
        table, places = Table(rows.table.index[wanted], labelled=True), np.arange(len(wanted))
    with Faults() as faults:
        covariates = read_covariates(terms, "terms", table, env, faults)
    return covariates, Rows(table, places), wanted


def _read(
    cohort: Cohort, terms: Any, env: patsy.EvalEnvironment, extra: Ints
) -> tuple[Covariates, Rows, Ints]:
    """Return the terms, the rows to build them on, and those of the `extra` rows that have them."""
    covariates, rows, wanted = locate_terms(cohort, terms, env, extra)
    table, places, is_extra = rows.table, rows.positions, np.isin(wanted, extra)
    among = np.zeros(len(table), dtype=bool)
    among[places[~is_extra]] = True
    mask, counts = incomplete(covariates.gaps, among)
    if counts:
        raise DataError(
            f"terms has missing values in {mask.sum():,} rows that the fit used "
            f"({listed(counts)}). Fill them in, or fit on the rows where these terms are known."
        )
    complete = ~incomplete(covariates.gaps, ~among)[0][places]
    return covariates, Rows(table, places[complete]), wanted[complete & is_extra]


def column_of(cohort: Cohort, name: Any) -> Column:
    """Return a column of the data on the rows of `cohort`. It may have missing values."""
    rows = named_rows(cohort)
    return rows.of(rows.table.column(name))
