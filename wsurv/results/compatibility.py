"""What fits must share to be of one analysis, and the first way in which two of them do not."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import listing
from wsurv.results.record import Fit, OutcomeFit

# A plain fit takes exact calibration where it has a solution, and else the relaxed one.
_EXACT = {"cal_ridge": "cal_lin"}


def everyone(record: Fit) -> Cohort:
    """Return the subjects before any trimming, which keeps others in each imputation."""
    return record.origin if isinstance(record, OutcomeFit) else record.sample


def design_of(record: Fit) -> dict[str, Any]:
    """Return the choices behind a fit's population and weights, by the name that a user knows."""
    cohort, weighting = everyone(record).unlabelled, record.weighting
    change = record.sensitivity if isinstance(record, OutcomeFit) else None
    # Capped weights have no scores, but came from some.
    fitted = bool(weighting.scores or (change and cohort.confounders))
    estimand = weighting.estimand if fitted else None
    target = [cohort.levels[arm] for arm in weighting.population.arms]
    return {
        "treatment": cohort.treatment_name,
        "arms (the reference first)": list(cohort.levels),
        "estimand": estimand and (estimand if len(target) > 1 else f"{estimand}, {target[0]}"),
        "use of clusters": cohort.cluster is not None,
        "use of sampling strata": cohort.strata is not None,
        "use of sampling weights": cohort.sampling_weights is not None,
        "confounders": _factors(cohort) if fitted else frozenset(),
        "trimming or truncation": change and change.name,
    }


def window_of(sample: Sample) -> dict[str, Any]:
    return {
        "horizon": sample.horizon,
        "start": sample.start,
        "use of delayed entry": sample.entry is not None,
        "causes": list(sample.unlabelled.causes),
    }


def analysis_of(record: Fit) -> dict[str, Any]:
    """Return all that the same analysis of another imputation has in common with this one."""
    if not isinstance(record, OutcomeFit):
        return design_of(record) | {"method": record.method.removesuffix("_ridge")}
    return {
        "outcome": record.sample.unlabelled.outcome_name,
        **window_of(record.sample),
        **design_of(record),
        "method": _EXACT.get(record.method, record.method),
        "trimming or truncation": record.sensitivity and record.sensitivity.name,
        "variance (cov_type)": record.cov_type,
    }


def _factors(cohort: Cohort) -> frozenset[str]:
    """Name what the terms are made of. Which levels and products occur depends on the data."""
    names = (re.sub(r"\[.*?\]", "", name) for name in getattr(cohort.confounders, "names", ()))
    return frozenset(factor for name in names for factor in name.split(":"))


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> Iterator[str]:
    """Say how two descriptions differ, as in "estimand: 'ate' and 'att'"."""
    for name, value in one.items():
        if value == other[name]:
            continue
        if isinstance(value, frozenset):
            yield f"{name}: only one has {listing(tuple(sorted(value ^ other[name])), 5)}"
        else:
            yield f"{name}: {value!r} and {other[name]!r}"


def records_of(cohort: Cohort) -> pd.DataFrame:
    """Return what is known of each subject apart from covariates."""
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
