"""Formulas, frames and arrays to one validated, frozen sample. Other layers import from here."""

from wsurv.inputs.cohort.further import Study as StudySubjects
from wsurv.inputs.cohort.further import further_terms, study_terms
from wsurv.inputs.cohort.groups import Grouping, read_groupings
from wsurv.inputs.cohort.narrowing import narrowed
from wsurv.inputs.cohort.reuse import rows_in
from wsurv.inputs.cohort.source import data_columns, source_of
from wsurv.inputs.cohort.variables import Variable, study_variables
from wsurv.inputs.columns.dtypes import examples, label
from wsurv.inputs.columns.lookup import capture_environment
from wsurv.inputs.rows.selection import Step, listed
from wsurv.inputs.times import read_length, read_times

__all__ = [
    "Grouping",
    "Step",
    "StudySubjects",
    "Variable",
    "capture_environment",
    "data_columns",
    "examples",
    "further_terms",
    "label",
    "listed",
    "narrowed",
    "read_groupings",
    "read_length",
    "read_times",
    "rows_in",
    "source_of",
    "study_terms",
    "study_variables",
]
