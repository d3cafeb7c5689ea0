"""Further columns of the data on the subjects of a fit: as terms, variables or subgroups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design, dense_column
from wsurv.core.notes import plain, warn
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError, Faults, listing
from wsurv.inputs.columns import (
    Column,
    check_finite,
    examples,
    incomplete,
    listed,
    read_column,
)
from wsurv.inputs.designs import build_design
from wsurv.inputs.expressions import Expression, read_expression
from wsurv.inputs.levels import (
    FEW_LEVELS,
    MOST_IMPLIED_LEVELS,
    check_missing_marks,
    find_levels,
    look_alikes,
    term_levels,
)
from wsurv.inputs.request import (
    Covariates,
    Matrix,
    Terms,
    are_names,
    name_of,
    numbered,
    read_covariates,
)
from wsurv.inputs.selection import Step
from wsurv.inputs.source import named_rows, source_of
from wsurv.inputs.table import DataTable, Rows, count_rows, positions_in
from wsurv.inputs.terms import Coding

_NO_CONFOUNDERS = 'This fit has no confounders. Name the terms, as in terms="age + sex".'


@dataclass(frozen=True, eq=False)
class StudySubjects:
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
class StudyTerms(StudySubjects):
    """Terms on everyone in the study."""

    design: Design
    coding: Coding


def further_terms(cohort: Cohort, terms: Any, env: patsy.EvalEnvironment) -> Design:
    """Compute terms outside the model on the rows of `cohort`.

    Values without an index are given for the cohort's rows, or for all rows of its data.
    """
    covariates, rows, _ = _complete_terms(cohort, terms, env, np.arange(0))
    return build_design(covariates, rows, keep_constant=True)[0]


def study_terms(cohort: Cohort, terms: Any, env: patsy.EvalEnvironment) -> StudyTerms:
    """Compute `terms`, or take the confounders if that is None, for a check of balance."""
    if terms is None:
        if cohort.confounders is None:
            raise DataError(_NO_CONFOUNDERS).coded("needs_confounders")
        coding = Coding() if cohort.source is None else source_of(cohort).coding
        everyone = np.arange(cohort.nobs)
        return StudyTerms(cohort.arm, cohort.case_weights, everyone, cohort.confounders, coding)
    others = source_of(cohort).unweighted
    covariates, rows, known = _complete_terms(cohort, terms, env, others.positions[others.arm >= 0])
    study = _study_of(cohort, known)
    design, coding = build_design(covariates, rows, keep_constant=True)
    return StudyTerms(study.arm, study.case_weights, study.fitted, design, coding)


def _study_of(cohort: Cohort, known: Ints) -> StudySubjects:
    """Join the fit's subjects with the rows of zero weight whose positions are in `known`."""
    source = source_of(cohort)
    others = source.unweighted
    kept = np.isin(others.positions, known)
    if not kept.all():
        warn(
            plain(
                "left_out_of_table",
                f"The balance before weighting leaves out {np.count_nonzero(~kept):,} of the "
                f"{len(kept):,} rows of zero weight, whose terms or treatment are not known.",
            )
        )
    order = np.argsort(np.append(source.rows.positions, known), kind="stable")
    return StudySubjects(
        np.append(cohort.arm, others.arm[kept])[order],
        np.append(cohort.case_weights, others.case_weights[kept])[order],
        np.flatnonzero(order < cohort.nobs),
    )


def _locate_terms(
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
    elif _by_id(cohort, terms):
        wanted, terms = rows.positions, _for_subjects(cohort, terms)
        table, places = DataTable(cohort.index, labelled=True), np.arange(cohort.nobs)
    elif count_rows(terms, "terms") == len(rows.table) > cohort.nobs:
        table, places = rows.table, wanted
    else:
        if isinstance(terms, pd.Series | pd.DataFrame) and len(extra) and terms.index.is_unique:
            extra = extra[positions_in(terms.index, rows.table.index[extra]) >= 0]
        else:
            extra = extra[:0]
        wanted = np.union1d(rows.positions, extra) if len(extra) else rows.positions
        table, places = DataTable(rows.table.index[wanted], labelled=True), np.arange(len(wanted))
    with Faults() as faults:
        covariates = read_covariates(terms, "terms", table, env, faults)
    return covariates, Rows(table, places), wanted


def _by_id(cohort: Cohort, values: Any) -> bool:
    """Whether `values` are indexed by the subjects' ``id=``, and not like the rows of the data."""
    name, is_pandas = source_of(cohort).id_name, isinstance(values, pd.Series | pd.DataFrame)
    return is_pandas and name is not None and values.index.name == name and values.index.is_unique


def _for_subjects(cohort: Cohort, by_id: Any) -> Any:
    """Give each copy in a target trial the value of its person."""
    if cohort.copies is None:
        return by_id
    return by_id.reindex(cohort.index.get_level_values(0)).set_axis(cohort.index)


def _complete_terms(
    cohort: Cohort, terms: Any, env: patsy.EvalEnvironment, extra: Ints
) -> tuple[Covariates, Rows, Ints]:
    """Return the terms, the rows to build them on, and those of the `extra` rows that have them."""
    covariates, rows, wanted = _locate_terms(cohort, terms, env, extra)
    table, places, is_extra = rows.table, rows.positions, np.isin(wanted, extra)
    among = np.zeros(len(table), dtype=bool)
    among[places[~is_extra]] = True
    mask, counts = incomplete(covariates.gaps, among)
    if counts:
        raise DataError(
            f"terms has missing values in {mask.sum():,} rows that the fit used "
            f"({listed(counts)}). Fill them in, or fit on the rows where these terms are known."
        ).coded("missing_values")
    complete = ~incomplete(covariates.gaps, ~among)[0][places]
    return covariates, Rows(table, places[complete]), wanted[complete & is_extra]


def column_of(cohort: Cohort, name: Any) -> Column:
    """Return a column of the data on the rows of `cohort`. It may have missing values."""
    rows = named_rows(cohort)
    return rows.of(rows.table.column(name))


@dataclass(frozen=True, eq=False)
class Variable:
    """One column of the data."""

    name: str
    # For each subject: a number or NaN, or for a factor a position in `levels` or -1.
    values: Floats | Ints
    levels: tuple[Any, ...] | None
    # Its missing values, before any rows were dropped for theirs.
    missing: int
    # Whether it was passed as values. It may then be a dummy with a name such as ``site[T.B]``.
    ready_made: bool = False


def confounder_names(cohort: Cohort) -> list[str]:
    """Name the columns that the terms use, in the order written, without ready-made products."""
    source, terms = source_of(cohort), getattr(cohort.confounders, "names", ())
    used = {name for term in terms for name in source.coding.made_from.get(term, (term,))}
    used -= source.coding.derived
    return [name for name in source.confounder_columns or terms if name in used]


def confounder_variables(cohort: Cohort) -> list[Variable]:
    """Return the columns that the confounders were made from, in the order written."""
    source, design = source_of(cohort), cohort.confounders
    if design is None:
        return []
    places = {name: j for j, name in enumerate(design.names)}
    variables = []
    for name in source.confounder_columns or design.names:
        values: Floats | Ints
        if name in source.coding.derived:
            # A product that came ready-made is no variable of its own.
            continue
        if (levels := source.coding.factors.get(name)) is not None:
            values, labels = levels.codes[source.coding.order], levels.labels
        elif name in places:
            values, labels = dense_column(design.matrix, places[name]), None
        elif name not in source.rows.table.places:
            # An intercept that the caller added, or a variable from outside the data.
            continue
        elif (column := column_of(cohort, name)).kind in ("number", "duration"):
            values, labels = column.floats(), None
        else:
            levels = find_levels(column)
            values, labels = levels.codes, levels.labels
        missing, ready_made = source.missing.get(name, 0), not source.coding.from_table
        variables.append(Variable(name, values, labels, missing, ready_made))
    return variables


def study_variables(
    cohort: Cohort, terms: Any, env: patsy.EvalEnvironment
) -> tuple[StudySubjects, list[Variable]]:
    """Return everyone in the study, and the columns that `terms` or the confounders use."""
    if terms is None:
        if cohort.grace:
            # A term of time is the same for everyone at time zero.
            study, variables = study_variables(cohort, cohort.grace.terms, env)
            return study, [x for x in variables if (x.values != x.values[0]).any()]
        if cohort.confounders is None:
            raise DataError(_NO_CONFOUNDERS).coded("needs_confounders")
        variables = confounder_variables(cohort)
        names = {variable.name for variable in variables}
        if outside := tuple(x for x in confounder_names(cohort) if x not in names):
            warn(
                plain(
                    "left_out_of_table",
                    f"The table leaves out {listing(outside)}, which the data have no column for. "
                    "Add every confounder to the data.",
                )
            )
        return StudySubjects(cohort.arm, cohort.case_weights, np.arange(cohort.nobs)), variables
    source = source_of(cohort)
    others = source.unweighted.positions[source.unweighted.arm >= 0]
    covariates, rows, wanted = _locate_terms(cohort, terms, env, others)
    study = _study_of(cohort, np.intersect1d(wanted, others))
    counted = rows.positions
    if len(rows.table) == len(source.rows.table):
        counted = np.union1d(counted, source.left_out.get(Step.MISSING, counted))
    variables = []
    for column, declared in _columns_used(covariates):
        missing = max(len(column.take(counted).missing), source.missing.get(column.name, 0))
        variable = _variable_of(rows.of(column), declared, missing)
        variables.append(replace(variable, ready_made=not covariates.from_table))
    return study, variables


def _columns_used(covariates: Covariates) -> list[tuple[Column, bool]]:
    """List the columns in use, each with whether it was declared a factor."""
    if isinstance(covariates, Terms):
        factors = covariates.factors.values()
        declared = {factor.whole_column for factor in factors if factor.code is not None}
        columns = {column.name: column for x in factors for column in x.inputs.values()}
        return [(column, name in declared) for name, column in columns.items()]
    assert isinstance(covariates, Matrix)
    names = covariates.columns or numbered(covariates.values.shape[1])
    return [
        (read_column(dense_column(covariates.values, j), x), False) for j, x in enumerate(names)
    ]


def _variable_of(column: Column, declared: bool, missing: int) -> Variable:
    known = np.setdiff1d(np.arange(len(column.values)), column.missing)
    if not len(known) or (column.kind in ("number", "duration") and not declared):
        values = column.floats() if len(known) else np.full(len(column.values), np.nan)
        check_finite(values[known], column.name)
        return Variable(column.name, values, None, missing)
    levels, codes = term_levels(column.take(known), declared), np.full(len(column.values), -1)
    codes[known] = levels.codes
    return Variable(column.name, codes, levels.labels, missing)


@dataclass(frozen=True, eq=False)
class Grouping:
    """One variable. Codes are positions in `levels`, or -1 where the value is missing."""

    name: str
    levels: tuple[Any, ...]
    codes: Ints
    # The codes of the rows whose ``weights`` are 0.
    unweighted_codes: Ints


def read_groupings(cohort: Cohort, by: Any, env: patsy.EvalEnvironment) -> list[Grouping]:
    """Read a column, an expression or values; or a list, dict or DataFrame of them."""
    n_rows = len(source_of(cohort).rows.table)
    named: list[tuple[Any, Any]] = [(None, by)]
    if isinstance(by, Mapping | pd.DataFrame):
        named = list(by.items())
    elif isinstance(by, list | tuple | pd.Index):
        are_values = len(by) in (n_rows, cohort.nobs) and all(map(pd.api.types.is_scalar, by))
        named = named if are_values else [(None, each) for each in by]
    if not named or any(pd.api.types.is_scalar(x) and not isinstance(x, str) for _, x in named):
        raise DataError(
            f'by={by!r} must name a column, as in by="sex", or be its values, or a list of those.'
        ).coded("bad_option")
    groupings = [_read_grouping(cohort, name, given, env) for name, given in named]
    names = pd.Index([grouping.name for grouping in groupings])
    if not names.is_unique:
        raise DataError(
            f"by has two variables called {names[names.duplicated()][0]!r}. Name each in a dict, "
            'as in by={"older": data["age"] > 65, ...}.'
        ).coded("bad_option")
    return groupings


def _read_grouping(cohort: Cohort, name: Any, given: Any, env: patsy.EvalEnvironment) -> Grouping:
    source = source_of(cohort)
    rows = source.rows
    if isinstance(given, str):
        rows = named_rows(cohort)
        if given in rows.table.places or given.isidentifier():
            expression = Expression.of(rows.table.column(given))
        else:
            expression = read_expression(given, rows.table, env)
    else:
        if _by_id(cohort, given):
            given = _for_subjects(cohort, given)
            rows = Rows(DataTable(cohort.index, True), np.arange(cohort.nobs))
        elif count_rows(given, "by") == cohort.nobs < len(rows.table):
            rows = Rows(DataTable(rows.index, rows.table.labelled), np.arange(cohort.nobs))
        expression = Expression.of(rows.table.beside(given, name_of(given, "subgroup")))
    if name is None:
        name = expression.whole_column or expression.name
    others = source.unweighted.positions
    wanted = np.append(rows.positions, others) if rows is source.rows else rows.positions

    # An expression such as age > 65 is unknown where age is, and not False.
    known = np.flatnonzero(expression.known(len(rows.table))[wanted])
    if len(known):
        column = expression.column(Rows(rows.table, wanted[known]))
        present = np.setdiff1d(np.arange(len(known)), column.missing)
        column, known = column.take(present), known[present]
    if not len(known):
        message = f"{name} is missing for every subject, so it forms no subgroups."
        raise DataError(message).coded("missing_values")
    levels = find_levels(column)
    _check_levels(str(name), levels.labels, column)
    codes = np.full(cohort.nobs + len(others), -1)
    codes[known] = levels.codes
    return Grouping(str(name), levels.labels, codes[: cohort.nobs], codes[cohort.nobs :])


def _check_levels(name: str, labels: tuple[Any, ...], column: Column) -> None:
    categorical = column.kind in ("text", "category")
    if len(labels) > (MOST_IMPLIED_LEVELS if categorical else FEW_LEVELS):
        advice = "Merge some."
        if not categorical:
            above, own = f"{column.code} > {labels[len(labels) // 2]}", f"data[{column.name!r}]"
            own = f"data.eval({column.name!r})" if column.computed else own
            advice = (
                f"Group a measurement first, as in by={above!r} "
                f'or by=pd.qcut({own}, 3). For codes of categories, pass {own}.astype("category").'
            )
        raise DataError(
            f"{name} has {len(labels):,} different values ({examples(labels)}), and each would be "
            f"a subgroup. {advice}"
        ).coded("too_many_levels")
    check_missing_marks(name, labels)
    if alike := look_alikes(name, labels):
        warn(plain("look_alike_labels", alike + " They are kept apart."))
