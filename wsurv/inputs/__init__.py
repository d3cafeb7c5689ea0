"""Formulas, frames and arrays to one validated, frozen sample. Other layers import from here."""

from wsurv.inputs.columns import examples, label, listed
from wsurv.inputs.expressions import capture_environment
from wsurv.inputs.reuse import rows_in
from wsurv.inputs.selection import Step
from wsurv.inputs.source import data_columns, narrowed, source_of
from wsurv.inputs.study import (
    Grouping,
    StudySubjects,
    Variable,
    confounder_names,
    further_terms,
    read_groupings,
    study_terms,
    study_variables,
)
from wsurv.inputs.times import read_length, read_times

__all__ = [
    "Grouping",
    "Step",
    "StudySubjects",
    "Variable",
    "capture_environment",
    "confounder_names",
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
