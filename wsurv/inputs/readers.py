"""Read formulas or arrays into a frozen `Cohort`, or with an outcome into a `Sample`.

The `options` of every reader are those of `read_request`.

Reading has stages, and each returns what it read:

1. A `Request` holds every column and term that the call names.
2. `choose_rows` decides which rows are used, and returns a `Selection`.
3. `_at_baseline` reads their arms, confounders and weights into a `Cohort`.
4. Adding the outcome's `Times` and `Status` makes that a `Sample`.
5. `with_follow_up` and `apply_window` cut follow-up at lapses, ``start=`` and ``horizon=``.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import patsy
from scipy import sparse

from wsurv._typing import Ints
from wsurv.core.design import Design
from wsurv.core.notes import collected, distinct
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError, Faults
from wsurv.inputs import guards, reuse
from wsurv.inputs.conditions import read_condition, warn_of_slips
from wsurv.inputs.designs import build_design
from wsurv.inputs.emulation.options import read_emulation, with_trial_column
from wsurv.inputs.emulation.sample import emulated_sample
from wsurv.inputs.formula import propensity_parts, survival_parts
from wsurv.inputs.groups import Arms, read_sampling, read_treatment, reference_in_formula
from wsurv.inputs.outcome import read_status, read_times_at_risk
from wsurv.inputs.request import (
    Request,
    array_request,
    from_terms,
    given_only,
    read_covariates,
    read_lapses,
    read_reasons,
    read_request,
)
from wsurv.inputs.selection import Selection, choose_rows
from wsurv.inputs.source import KeptData, source_of, unweighted_rows
from wsurv.inputs.stopping import with_follow_up
from wsurv.inputs.table import read_table
from wsurv.inputs.terms import Coding
from wsurv.inputs.times import apply_window, read_length
from wsurv.inputs.visits import Visits, arm_changes, join_rows

# While pandas converts a column, it changes the warning filters of the whole process and then puts
# them back. Threads that overlap in this leave an "ignore" filter behind, so they take turns.
_ONE_AT_A_TIME = threading.RLock()

Arguments = ParamSpec("Arguments")
Read = TypeVar("Read", bound=Cohort)


def _reader(read: Callable[Arguments, Read]) -> Callable[Arguments, Read]:
    """Run `read` in one thread at a time. Its result is frozen, and keeps the warnings given."""

    @functools.wraps(read)
    def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Read:
        with _ONE_AT_A_TIME, collected() as warned:
            cohort = read(*args, **kwargs)
        return _frozen(replace(cohort, warned=tuple(distinct([*cohort.warned, *warned]))))

    return remembering


@_reader
def sample_from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    confounders: Any = None,
    censoring: Any = None,
    outcome: Any = None,
    adherence: Any = None,
    lapses: Any = None,
    emulate: Any = None,
    stopping: Any = None,
    **options: Any,
) -> Sample:
    """Read ``Surv(time, event) ~ treatment``.

    `censoring` and `outcome` are the terms of the augmented estimator's hazard models. `stopping`
    is the ``censoring=`` of the other models, which weights for it.
    """
    name, codes = survival_parts(formula)
    baseline = options.get("baseline")
    table = read_table(data, None if baseline is None else source_of(baseline).rows.table)
    terms, faults = (
        given_only(confounders=confounders, censoring=censoring, outcome=outcome),
        Faults(),
    )
    variables = faults.each(lambda what: read_condition(codes[what], table, env), codes)
    table = with_trial_column(table, emulate, variables.get("entry"))
    covariates = faults.each(lambda x: read_covariates(terms[x], x, table, env, faults), terms)
    with faults.step():
        options["lapses"] = read_lapses(lapses, adherence)
    lapsing, reasons = read_reasons(adherence, stopping, table, env, faults)
    request = read_request(table, variables, covariates, faults, **options)
    request = replace(request, adherence=lapsing, censoring=reasons)
    if emulate is None:
        return _sample(request, faults, name)
    with faults:
        request = replace(request, emulation=read_emulation(emulate, table, env, faults))
    return emulated_sample(request, name)


@_reader
def cohort_from_formula(
    formula: str, data: Any, *, env: patsy.EvalEnvironment, **options: Any
) -> Cohort:
    """Read ``treatment ~ confounders``."""
    code, terms = propensity_parts(formula)
    table, faults = read_table(data), Faults()
    variables = faults.each(lambda _: read_condition(code, table, env), ["treatment"])
    covariates = {"confounders": from_terms(terms, "confounders", table, env, faults)}
    return _cohort(read_request(table, variables, covariates, faults, **options), faults)


@_reader
def sample_from_arrays(
    time: Any,
    event: Any,
    treatment: Any,
    exog: Any = None,
    *,
    entry: Any = None,
    censoring: Any = None,
    outcome: Any = None,
    stopping: Any = None,
    **options: Any,
) -> Sample:
    """Read separate arrays. The terms are those of `sample_from_formula`."""
    variables = {"time": time, "event": event, "treatment": treatment} | given_only(entry=entry)
    terms = given_only(exog=exog, censoring=censoring, outcome=outcome, stopping=stopping)
    request = array_request(variables, terms, options)
    names = [request.variables[x].name for x in ("entry", "time", "event") if x in variables]
    return _sample(request, Faults(), f"Surv({', '.join(names)})")


@_reader
def cohort_from_arrays(treatment: Any, exog: Any, **options: Any) -> Cohort:
    """Read a treatment and its confounders from separate arrays."""
    return _cohort(array_request({"treatment": treatment}, {"exog": exog}, options), Faults())


class _Baseline(NamedTuple):
    """What is known of the subjects as follow-up starts."""

    cohort: Cohort
    # The designs under "confounders", "censoring" and "outcome", as far as they were given.
    designs: dict[str, Design]
    # The arm in each row of the visits, if it changes within a subject.
    arm_by_row: Ints | None


def _cohort(request: Request, faults: Faults) -> Cohort:
    """Return the cohort, or raise the errors in `faults` together with any further ones."""
    with faults:
        chosen, read = _at_baseline(request, faults)
    assert read is not None
    guards.warn_of_repeats(read.cohort, chosen.rows)
    return read.cohort


def _sample(request: Request, faults: Faults, outcome_name: str) -> Sample:
    """Return the sample, or raise the errors in `faults` together with any further ones."""
    with faults:
        if request.adherence is not None and not request.has_id:
            raise DataError(
                "adherence= needs id=, which names the subject of each row, and rows such as "
                "Surv(start, stop, event). With one row for each subject, end it at the lapse, and "
                'pass censoring="lapsed ~ terms".'
            ).coded("missing_id")
        chosen, read = _at_baseline(request, faults)
        visits = chosen.visits
        with faults.step():
            if visits is None and "time" in request.variables:
                times = read_times_at_risk(request.variables, chosen.rows)
        status = read_status(request, chosen.rows if visits is None else visits.with_outcome)
    assert read is not None and status is not None
    if visits is not None:
        times, status = join_rows(visits, status, request.variables["event"].name)
    sample = Sample(
        **vars(replace(read.cohort, notes=read.cohort.notes + times.notes + status.notes)),
        outcome_name=outcome_name,
        time=times.time,
        entry=times.entry,
        event=status.event,
        cause=status.cause,
        causes=status.causes,
        status_name=(request.variables["event"].whole_column or "") if request.competing else "",
        time_unit=status.time_unit,
        censoring_terms=read.designs.get("censoring"),
        outcome_terms=read.designs.get("outcome"),
    )
    if visits is None:
        guards.check_whole_subjects(sample, chosen.rows)
    guards.warn_of_repeats(sample, chosen.rows)
    guards.check_outcome(request, chosen.rows, sample)

    horizon = request.horizon
    if horizon is not None:
        horizon = read_length(horizon, "horizon", sample.time_unit is not None)
    if visits is not None or request.censoring:
        visits = visits or Visits.one_each(chosen.rows, sample.entry, sample.time)
        weights = chosen.weights.get("weights")
        sample = with_follow_up(request, visits, sample, horizon, weights, read.arm_by_row)
    sample = apply_window(sample, request.start, horizon)
    if request.baseline is None:
        return sample
    # The labels of a reused propensity score carry over, but not those of another outcome.
    return sample.with_labels(replace(request.baseline.labels, causes={}, outcome=None, time=None))


def _at_baseline(request: Request, faults: Faults) -> tuple[Selection, _Baseline | None]:
    """Choose the rows and read their baseline values, which are None if there are `faults`."""
    baseline = request.baseline and request.baseline.unlabelled
    guards.check_names(request, faults)
    if baseline is not None:
        places = reuse.locate(baseline, request.table, request.options.get("id"))
    chosen = choose_rows(request, reuse.left_out(baseline, places) if baseline else {}, faults)
    rows, visits = chosen.rows, chosen.visits
    if baseline is not None:
        order = reuse.match_rows(baseline, places, rows, chosen.missing)
    if not faults.errors:
        chosen.warn_of_missing(request.counted)

    arms = None
    with faults.step():
        if "treatment" in request.variables:
            arms, arm_by_row = _read_arms(request, chosen, baseline)
    with faults.step():
        sampling = read_sampling(request.options, rows, arms)
    built = faults.each(lambda x: build_design(request.covariates[x], rows), request.covariates)
    if faults.errors or arms is None:
        return chosen, None

    treatment, designs = request.variables["treatment"], {x: built[x][0] for x in built}
    for kind, covariates in request.covariates.items():
        # A named confounder that equals the treatment, such as a site that gives only one drug,
        # is a failure of positivity. Leaving it out is no cure, and the fit says what is.
        if not (covariates.from_table and kind == "confounders"):
            guards.check_treatment(treatment.column(rows), arms.arm, covariates.role, designs[kind])
    confounders = request.covariates.get("confounders")
    source = KeptData(
        rows=rows,
        used_subset=request.subset is not None,
        n_subjects=chosen.n_subjects,
        id_name=request.options["id"].name if request.has_id else None,
        left_out={reason: np.flatnonzero(mask) for reason, mask in chosen.left_out.items()},
        missing=chosen.missing,
        confounder_columns=confounders.columns if confounders else (),
        coding=built["confounders"][1] if confounders else Coding(),
        unweighted=unweighted_rows(treatment, chosen, arms.levels),
    )
    weights = {role: values[rows.positions] for role, values in chosen.weights.items()}
    cohort = Cohort(
        index=rows.index if visits is None else visits.ids,
        **vars(arms),
        treatment_name=treatment.name,
        treatment_column=treatment.whole_column,
        confounders=designs.get("confounders"),
        weights=weights.get("weights"),
        sampling_weights=weights.get("sampling_weights"),
        cluster=sampling.cluster,
        strata=sampling.strata,
        dropped={reason: int(mask.sum()) for reason, mask in chosen.left_out.items()},
        source=source,
    )
    if baseline is not None:
        cohort = reuse.inherit(baseline, places, order, cohort)
    return chosen, _Baseline(cohort, designs, arm_by_row)


def _read_arms(
    request: Request, chosen: Selection, baseline: Cohort | None
) -> tuple[Arms, Ints | None]:
    """Return each subject's arm at baseline, and the arm in every row if anyone's changes."""
    treatment, visits = request.variables["treatment"], chosen.visits
    changing = visits if visits is not None and arm_changes(request, visits) else None
    rows, treated = (changing or chosen).rows, request.treated
    reference = reference_in_formula(treatment, rows, treated, request.reference)
    if baseline is not None:
        treated, reference = reuse.inherit_arms(baseline, treated, reference)
    warn_of_slips(treatment, rows)
    arms = read_treatment(treatment.column(rows), treated, reference)
    return (replace(arms, arm=arms.arm[changing.first]), arms.arm) if changing else (arms, None)


def _frozen(cohort: Read) -> Read:
    for value in vars(cohort).values():
        array: Any = value.matrix if isinstance(value, Design) else value
        if sparse.issparse(array):
            array.sum_duplicates()
            for part in (array.data, array.indices, array.indptr):
                part.flags.writeable = False
        elif isinstance(array, np.ndarray):
            array.flags.writeable = False
    return cohort
