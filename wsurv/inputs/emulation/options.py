"""The columns and terms that a design names, and the options that do not go with it."""

from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from wsurv.core.copies import TRIAL, GracePeriod, SequentialTrials
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.conditions import read_condition
from wsurv.inputs.expressions import Expression
from wsurv.inputs.request import Emulation, Request, read_covariates
from wsurv.inputs.table import DataTable, Rows


def with_trial_column(table: DataTable, design: Any, start: Expression | None) -> DataTable:
    """For sequential trials, add the time of the trial that each row would open: its `start`."""
    if not isinstance(design, SequentialTrials) or table.frame is None:
        return table
    if TRIAL in table.places:
        raise DataError(
            f"The data have a column {TRIAL!r}, but in sequential trials that name stands for the "
            "time at which a trial opened. Rename the column."
        ).coded("column_clash")
    frame, times = table.frame.copy(deep=False), np.zeros(len(table))
    if start is not None and len(known := np.flatnonzero(start.known(len(table)))):
        column = start.column(Rows(table, known)).decoded()
        # Times of another kind are refused when the rows are read.
        times[known] = column.floats() if column.kind in ("number", "duration") else 0.0
    frame[TRIAL] = times
    return replace(table, frame=frame)


def read_emulation(
    design: Any, table: DataTable, env: patsy.EvalEnvironment, faults: Faults
) -> Emulation:
    """Read the terms and the eligibility that a design names."""
    if isinstance(design, GracePeriod):
        return Emulation(design, read_covariates(design.terms, "GracePeriod", table, env, faults))
    if not isinstance(design, SequentialTrials):
        raise DataError(
            f"emulate={design!r} is no design of a target trial. Pass wsurv.GracePeriod(length, "
            "terms) or wsurv.SequentialTrials()."
        ).coded("bad_option")
    terms, eligible = design.per_protocol, design.eligible
    if isinstance(terms, bool):
        raise DataError(
            'per_protocol= takes the terms that predict a change of treatment, as in "age + lab". '
            "Leave it out to let the controls start later."
        ).coded("bad_option")
    if terms is not None:
        terms = read_covariates(terms, "per_protocol", table, env, faults)
    if isinstance(eligible, str) and eligible not in table.places:
        eligible = read_condition(eligible, table, env)
    elif isinstance(eligible, str):
        eligible = Expression.of(table.column(eligible))
    elif eligible is not None:
        eligible = Expression.of(table.beside(eligible, "eligible"))
    return Emulation(design, terms, eligible)


def refuse_options(request: Request, is_grace: bool) -> None:
    no_baseline = "Both arms of a grace period begin with the same people, so put the confounders"
    reasons = {
        "adherence=": (
            request.adherence is not None,
            "The design says when a copy is censored. For sustained treatment, use "
            'SequentialTrials(per_protocol="terms").',
        ),
        "propensity=": (
            request.baseline is not None,
            "That fit is of people, and not of their copies. Name the confounders here.",
        ),
        "confounders=": (
            is_grace and bool(request.covariates),
            f"{no_baseline} among the terms of GracePeriod.",
        ),
        "weights=": (
            is_grace and "weights" in request.options,
            f"{no_baseline} among the terms of GracePeriod, and a survey's weights in "
            "sampling_weights=.",
        ),
    }
    for option, (given, reason) in reasons.items():
        if given:
            raise DataError(f"{option} does not go with this emulate=. {reason}").coded(
                "bad_option"
            )
    if not request.has_id or "entry" not in request.variables:
        raise DataError(
            "emulate= needs id=, which names the person of each row, and rows such as "
            "Surv(start, stop, event). wsurv.split_follow_up makes them from tables of dates."
        ).coded("needs_id")
