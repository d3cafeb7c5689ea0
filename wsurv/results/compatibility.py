"""What fits must share to be of one analysis, and the first way in which two of them do not."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.copies import GracePeriod
from wsurv.core.design import Design, dense_column
from wsurv.core.labels import without_levels
from wsurv.core.notes import Note
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError, listing
from wsurv.inference.record import Fit, OutcomeFit

# Two imputations must share at least _LEAST_SHARED of their subjects. Of those, at most
# _MOST_CHANGED may differ in treatment or follow-up.
_LEAST_SHARED, _MOST_CHANGED = 0.2, 0.4


def everyone(record: Fit) -> Cohort:
    """Return the subjects before trimming, which may keep different ones in each imputation."""
    return record.origin if isinstance(record, OutcomeFit) else record.sample


def design_of(record: Fit) -> dict[str, Any]:
    """Return the choices behind a fit's population and weights, by the name that a user knows."""
    cohort, weighting = everyone(record).unlabelled, record.weighting
    change = record.sensitivity if isinstance(record, OutcomeFit) else None
    # truncated() drops the scores, but its weights were estimated all the same.
    fitted = bool(weighting.scores or (change and cohort.confounders))
    estimand = weighting.estimand if fitted else None
    target = [cohort.levels[arm] for arm in weighting.population.arms]
    return {
        "target trial (emulate=)": emulation_of(cohort),
        "treatment": cohort.treatment_name,
        "arms (the reference first)": list(cohort.levels),
        "estimand": estimand and (estimand if len(target) > 1 else f"{estimand}, {target[0]}"),
        "use of clusters": cohort.has_clusters,
        "use of sampling strata": cohort.strata is not None,
        "use of sampling weights": cohort.sampling_weights is not None,
        "confounders": factors(cohort.confounders) if fitted else frozenset(),
        "trimming or truncation": change and change.name,
    }


def emulation_of(cohort: Cohort) -> str | None:
    """Write out a target trial's design. Its terms are compared as models of adherence."""
    if cohort.copies is None:
        return None
    design = cohort.copies.design
    if isinstance(design, GracePeriod):
        options = f"control={design.control}, starts={design.starts}"
        return f"GracePeriod(last row at {cohort.copies.times[-1]:g}, {options})"
    # Eligibility that is given by row may have been imputed, so its values are not compared.
    eligible = design.eligible if isinstance(design.eligible, str | None) else "by row"
    sustained = ", per protocol" * (design.per_protocol is not None)
    return f"SequentialTrials(eligible={eligible}, until={design.until}{sustained})"


def window_of(sample: Sample) -> dict[str, Any]:
    lapses = sample.follow_up and sample.follow_up.adherence
    return {
        "horizon": sample.horizon,
        "start": sample.start,
        "use of delayed entry": sample.entry is not None,
        "causes": list(sample.unlabelled.causes),
        "use of weights that change over follow-up": sample.follow_up is not None,
        "models of adherence and censoring": frozenset(
            f"{reason.name} ~ {term}"
            for reason in (sample.follow_up.modelled if sample.follow_up else ())
            for term in factors(reason.terms) or ["1"]
        ),
        "lapses": lapses and (lapses.timing.value if lapses.timing else "only censored"),
    }


def analysis_of(record: Fit) -> dict[str, Any]:
    """Return all that the same analysis of another imputation has in common with this one."""
    # A plain fit takes exact calibration where it has a solution, and else the relaxed one.
    method = (record.method.relaxes or record.method).name
    if not isinstance(record, OutcomeFit):
        return design_of(record) | {"method": method}
    return {
        "target trial (emulate=)": emulation_of(record.sample),
        "outcome": record.sample.unlabelled.outcome_name,
        **window_of(record.sample),
        **design_of(record),
        "censoring terms": factors(record.sample.censoring_terms),
        "outcome terms": factors(record.sample.outcome_terms),
        "method": method,
        "trimming or truncation": record.sensitivity and record.sensitivity.name,
        "variance (cov_type)": record.variance.name,
    }


def factors(terms: Design | None) -> frozenset[str]:
    """Name what the terms are made of. Which levels and products occur depends on the data."""
    return frozenset(x for name in getattr(terms, "names", ()) for x in without_levels(name))


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> Iterator[str]:
    """Say how two descriptions differ, as in "estimand: 'ate' and 'att'"."""
    for name, value in one.items():
        if value == other[name]:
            continue
        if isinstance(value, frozenset):
            yield f"{name}: only one has {listing(tuple(sorted(value ^ other[name])), 5)}"
        else:
            yield f"{name}: {value!r} and {other[name]!r}"


def subject_table(cohort: Cohort) -> pd.DataFrame:
    """Return each subject's treatment and any entry, time and event."""
    columns: dict[str, Any] = {"treatment": cohort.arm}
    if isinstance(cohort, Sample):
        status = cohort.event if cohort.cause is None else cohort.cause
        columns |= {"time": cohort.time, "event": status}
        columns |= {} if cohort.entry is None else {"entry": cohort.entry}
    return pd.DataFrame(columns, cohort.index, dtype=float)


def same_rows(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Tell whether two tables have the same rows, in any order and under any index."""
    a, b = (x[np.lexsort(x.T)] for x in (one.to_numpy(), other.to_numpy()))
    return a.shape == b.shape and bool(np.array_equal(a, b))


def compare_subjects(cohorts: Sequence[Cohort]) -> Iterator[Note]:
    """Refuse fits of different cohorts, and warn if they differ in more than covariates.

    Some differences are allowed, since outcomes and eligibility can be imputed too.
    """
    # A propensity fit has outcomes only if it was made for an outcome model. Compare what all have.
    tables = [subject_table(cohort) for cohort in cohorts]
    columns = [name for name in tables[0] if all(name in table for table in tables)]
    first = tables[0][columns]
    changed: Counter[str] = Counter()
    for place, cohort in enumerate(cohorts[1:], 1):
        other = tables[place][columns]
        refusal = f"fits[0] and fits[{place}] cannot be pooled, as they"
        if same_rows(first, other):
            continue
        larger = max(len(first), len(other))
        # Sizes may differ by five Poisson standard deviations, or by a tenth.
        if abs(len(first) - len(other)) > max(5 * np.sqrt(larger), larger / 10):
            raise DataError(
                f"{refusal} differ in their number of {cohort.noun}, {len(first):,} and "
                f"{len(other):,}, by more than imputation explains. Run the same call on each "
                "imputed data set."
            ).coded("different_analyses")
        differs, least = _compared_by_label(first, other), _LEAST_SHARED * larger
        if len(differs) >= least and differs.any(axis=1).mean() <= _MOST_CHANGED:
            changed |= Counter(differs.sum().to_dict())
        elif not _overlap_without_labels(cohorts[0], cohort, columns):
            what = "index labels" if len(differs) < least else "treatment or follow-up in many rows"
            raise DataError(
                f"{refusal} are of different subjects or outcomes: their {what} differ. If they "
                "are imputations of one cohort, index each data set by the subjects' id."
            ).coded("different_analyses")
    if counts := [f"{name}: up to {n:,}" for name, n in changed.items() if n]:
        yield Note(
            "outcomes_differ",
            "Some {subjects} differ between the fits in more than covariates ({counts:list}).",
            "Pooling is right only if you imputed those values.",
            counts=counts,
        )


def _compared_by_label(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Mark what differs for the subjects that have the same index label in both."""
    if not one.index.equals(other.index):
        unique = one.index.is_unique and other.index.is_unique
        shared = one.index.intersection(other.index) if unique else one.index[:0]
        one, other = one.loc[shared], other.loc[shared]
    return one != other


def _overlap_without_labels(one: Cohort, other: Cohort, columns: list[Any]) -> bool:
    """Whether two cohorts share subjects, although their index labels do not match.

    That happens where stacked imputations have their rows numbered throughout. Subjects are matched
    on these `columns` of `subject_table`, alone or with one term, which may not have been imputed.
    Matching them again under the wrong arms shows how many matches are due to chance.
    """
    shared = set(getattr(one.confounders, "names", ())) & set(
        getattr(other.confounders, "names", ())
    )

    def keys(cohort: Cohort, term: str | None, shift: int = 0) -> pd.Series:
        table = subject_table(cohort)[columns].assign(
            treatment=(cohort.arm + shift) % cohort.n_arms
        )
        if term is not None and (design := cohort.confounders) is not None:
            table["term"] = dense_column(design.matrix, design.names.index(term))
        return pd.util.hash_pandas_object(table, index=False).drop_duplicates()

    for term in (None, *sorted(shared)):
        ours = keys(one, term)
        found, by_chance = (ours.isin(keys(other, term, shift)).sum() for shift in (0, 1))
        if found - by_chance > max(_LEAST_SHARED * len(ours), 5 * np.sqrt(by_chance + 1)):
            return True
    return False
