"""The flow of subjects from the data to the analysis, and what was missing before imputation.

Over imputations, every count is the mean, rounded.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import ANY_CENSORING, LAPSE, Why
from wsurv.core.sample import Cohort, Sample
from wsurv.core.sampling import group_sums
from wsurv.exceptions import DataError
from wsurv.inference.pooling.descriptions import mean_count, mean_counts
from wsurv.inputs import Step, data_columns, listed, source_of

NEVER_AT_RISK = "never at risk"
_REASONS = {LAPSE: "left the protocol", ANY_CENSORING: "early, for no stated reason"}


def by_person(cohort: Cohort, values: Floats, columns: Any) -> pd.DataFrame:
    """Tabulate values by subject, or in a target trial their sums over each person's copies."""
    table = pd.DataFrame(values, cohort.index, columns)
    if cohort.copies is None:
        return table
    _, first, person = np.unique(cohort.copies.person, return_index=True, return_inverse=True)
    sums = group_sums(person, np.ones(cohort.nobs)) @ values
    return pd.DataFrame(sums, cohort.index.get_level_values(0)[first], columns)


def ever_at_risk(cohort: Cohort) -> Bools:
    """Mark the subjects with follow-up between ``start=`` and ``horizon=``.

    The others count towards the weights, which are those of baseline, but are not analysed.
    """
    if not isinstance(cohort, Sample) or cohort.entry is None:
        return np.ones(cohort.nobs, dtype=bool)
    followed, rows = cohort.entry < cohort.time, cohort.follow_up
    if rows is not None and rows.adherence is not None:
        # Someone who leaves the protocol as they enter counts as analysed, and is censored at once.
        followed |= rows.adherence.stopped[rows.last] & (rows.stop[rows.last] == cohort.entry)
    return followed


def _stopped(sample: Sample) -> dict[Why, Bools]:
    """Mark who was censored for each reason. Reaching the end of follow-up does not count."""
    if (rows := sample.follow_up) is None:
        return {}
    stopped, time = rows.stopped(), rows.stop[rows.last]
    if ANY_CENSORING in stopped:
        ends = np.array([time[sample.members(arm)].max() for arm in range(sample.n_arms)])
        stopped[ANY_CENSORING] = stopped[ANY_CENSORING] & (time < ends[sample.last_arm])
    return stopped


@dataclass(frozen=True)
class Flow:
    """Counts of subjects. `left_out` is by `Step` or NEVER_AT_RISK, in the order applied.

    In a target trial they are of people, but those by arm are of copies.
    """

    in_data: int
    left_out: Mapping[str, int]
    # Those who remain after each step of `left_out`.
    remaining: Sequence[int]
    analysed: int
    by_arm: Sequence[int]
    # The missing values of each column, which has its name in the data.
    missing: Mapping[str, int]
    # Those analysed who were censored for each named reason, by arm.
    censored: Mapping[Why, Sequence[int]]
    # The people behind those, in all arms together.
    people_censored: Mapping[Why, int]
    # The copies that each step left out, whether or not their people have others.
    copies_left_out: Mapping[str, int]

    @classmethod
    def of(cls, cohorts: Sequence[Cohort]) -> "Flow":
        """Count the subjects of one fit, or of several imputations."""
        sources, followed = list(map(source_of, cohorts)), list(map(ever_at_risk, cohorts))

        def by_arm(marks: Iterable[Bools]) -> list[int]:
            counts = [
                np.bincount(cohort.arm[at_risk & marked], minlength=cohort.n_arms)
                for cohort, at_risk, marked in zip(cohorts, followed, marks, strict=True)
            ]
            return list(map(mean_count, np.transpose(counts)))

        def people(marks: Iterable[Bools]) -> int:
            each = zip(cohorts, followed, marks, strict=True)
            return mean_count(_people(cohort, at_risk & marked) for cohort, at_risk, marked in each)

        offered, steps, copies = [], [], []
        for cohort, source, at_risk in zip(cohorts, sources, followed, strict=True):
            (_, first), *between, _ = source.flow.items()
            offered.append(first)
            steps.append(dict(between))
            copies.append({} if cohort.copies is None else dict(cohort.copies.left_out))
            steps[-1] |= {step: 0 for step in copies[-1] if step not in steps[-1]}
            if not at_risk.all():
                steps[-1][NEVER_AT_RISK] = cohort.n_people - _people(cohort, at_risk)
                if cohort.copies is not None:
                    copies[-1][NEVER_AT_RISK] = int(np.count_nonzero(~at_risk))
        left_out = mean_counts(steps)
        gone = np.cumsum([[own.get(step, 0) for step in left_out] for own in steps], axis=1)
        stopped = [_stopped(x) if isinstance(x, Sample) else {} for x in cohorts]
        # Pooled propensity fits need not share an outcome, so count only the reasons that all have.
        reasons = [why for why in stopped[0] if all(why in own for own in stopped)]
        return cls(
            in_data=mean_count(offered),
            left_out=left_out,
            remaining=[mean_count(offered - so_far) for so_far in gone.T],
            analysed=people(followed),
            by_arm=by_arm(followed),
            missing=mean_counts([source.missing for source in sources]),
            censored={why: by_arm(own[why] for own in stopped) for why in reasons},
            people_censored={why: people(own[why] for own in stopped) for why in reasons},
            copies_left_out=mean_counts(copies),
        )


def _people(cohort: Cohort, marked: Bools) -> int:
    return int(marked.sum()) if cohort.copies is None else cohort.copies.people(marked)


def flow_table(cohorts: Sequence[Cohort]) -> pd.DataFrame:
    """Return the table of ``flow_table()``."""
    flow, cohort = Flow.of(cohorts), cohorts[0]
    source = source_of(cohort)

    def by_arm(counts: Sequence[int]) -> str:
        return "; ".join(f"{cohort.label(arm)}: {n:,}" for arm, n in enumerate(counts))

    details = {
        Step.MISSING: listed({cohort.labels.variable(x): n for x, n in flow.missing.items()}),
        NEVER_AT_RISK: "they count only towards the weights",
    }
    who = "subjects" if cohort.copies is None else "people"
    long_data = f"{who}, in {source.n_rows:,} rows" if source.id_name else ""
    rows: dict[str, tuple[int, int, str]] = {Step.IN_DATA: (flow.in_data, flow.in_data, long_data)}
    for (step, count), remaining in zip(flow.left_out.items(), flow.remaining, strict=True):
        rows[step] = count, remaining, details.get(step, "")
    when = ", at baseline" if cohort.arm_changes else ""
    rows[Step.ANALYSED] = flow.analysed, flow.analysed, by_arm(flow.by_arm) + when
    copies = {**flow.copies_left_out, Step.ANALYSED: sum(flow.by_arm)}
    for why, counts in flow.censored.items():
        reason = _REASONS.get(why) or cohort.labels.variable(why.name)
        step = f"censored: {reason}"
        rows[step] = flow.people_censored[why], flow.analysed, by_arm(counts)
        copies[step] = sum(counts)
    index = pd.Index(list(map(str, rows)), name="step")
    table = pd.DataFrame(list(rows.values()), index, ["rows", "remaining", "detail"])
    if cohort.copies is None:
        return table
    table.insert(2, "copies", pd.array([copies.get(step) for step in rows], dtype="Int64"))
    return table.rename(columns={"rows": "people"})


def missing_before(
    cohorts: Sequence[Cohort], incomplete: pd.DataFrame, names: Iterable[str]
) -> tuple[dict[str, int], int]:
    """Count what the subjects of the fits lacked in `incomplete`, the data before imputation.

    Return the count of each of the columns `names` that these data have, and the number of
    subjects who lacked any of them. Those left out for values that are still missing count too.
    """
    before = {str(name): values for name, values in incomplete.items()}
    names = [name for name in dict.fromkeys(names) if name in before]
    gaps = np.array([before[name].isna() for name in names], bool).reshape(-1, len(incomplete))
    counts, subjects = [], []
    for cohort in cohorts:
        source = source_of(cohort)
        counted = np.union1d(source.rows.positions, source.left_out.get(Step.MISSING, []))
        own = gaps[:, _rows_before(cohort, incomplete, before)[counted.astype(np.intp)]]
        counts.append(dict(zip(names, own.sum(axis=1), strict=True)))
        subjects.append(own.any(axis=0).sum())
    return mean_counts(counts), mean_count(subjects)


def _rows_before(cohort: Cohort, incomplete: pd.DataFrame, before: dict[str, pd.Series]) -> Ints:
    """Find each row of an imputed data set in `incomplete`: by its label, or else by position."""
    index, after = source_of(cohort).rows.table.index, data_columns(cohort)
    candidates = [np.arange(len(index))] if len(index) == len(incomplete) else []
    if incomplete.index.is_unique and index.isin(incomplete.index).all():
        candidates.insert(0, incomplete.index.get_indexer(index))
    shared = before.keys() & after.keys()

    def agrees(name: str, rows: Ints) -> bool:
        old, new = before[name].iloc[rows], after[name]
        known = old.notna().to_numpy() & new.notna().to_numpy()
        old, new = old[known], new[known]
        if all(map(pd.api.types.is_numeric_dtype, (old, new))):
            return bool(np.allclose(old.to_numpy(float), new.to_numpy(float)))
        return bool((old.to_numpy(object) == new.to_numpy(object)).all())

    # Some columns may have been recoded since, so not all need agree.
    for rows in candidates:
        if 2 * sum(agrees(name, rows) for name in shared) > len(shared):
            return rows
    raise DataError(
        "The rows of incomplete= do not match those of the imputed data sets, by their index or "
        "by their order. Pass the data as they were before imputation, with the same column names, "
        "and keep their index in each imputed data set."
    ).coded("index_mismatch")
