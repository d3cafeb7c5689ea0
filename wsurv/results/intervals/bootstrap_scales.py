"""The scales on which a bootstrap can tabulate its estimates, and when to distrust it."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.sample import Cohort
from wsurv.estimators.small_samples import few_clusters
from wsurv.estimators.small_samples.few_events import FEW
from wsurv.results.intervals.inference import LOG_HAZARD_RATIO
from wsurv.results.intervals.pairs import Pairs

# Percentile intervals need this many clusters, and half as many in each arm.
_FEWEST_CLUSTERS = 30


@dataclass(frozen=True)
class Scale:
    """`convert` takes a table with a column for each estimate to the scale named by `heading`.

    A ratio has its standard error on the log scale.
    """

    heading: str | None
    convert: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame
    is_ratio: bool = False


def _exponentiated(thetas: pd.DataFrame) -> pd.DataFrame:
    return thetas.apply(np.exp)


def _risks(pairs: Pairs, survival: pd.DataFrame) -> pd.DataFrame:
    of_one_arm = ~survival.columns.get_level_values("arm").isin(pairs.names("difference"))
    return of_one_arm.astype(float) - survival


def _risk_ratios(pairs: Pairs, values: pd.DataFrame, *, of_risks: bool = False) -> pd.DataFrame:
    risks = values if of_risks else 1 - values
    reference, *others = (risks[level] for level in pairs.levels)
    ratios = [risk / reference.to_numpy() for risk in others]
    return pd.concat(ratios, axis=1, keys=pairs.names("ratio"), names=["arm"])


# The first of each is the default.
Scales = Mapping[str, Scale]
COEFFICIENT_SCALES: Scales = {"log": Scale(None)}
THETA_SCALES: Scales = {
    "log": Scale(LOG_HAZARD_RATIO),
    "ratio": Scale("hazard ratio", _exponentiated, is_ratio=True),
}


def curve_scales(pairs: Pairs) -> Scales:
    return {
        "survival": Scale("survival"),
        "risk": Scale("risk", functools.partial(_risks, pairs)),
        "ratio": Scale("risk ratio", functools.partial(_risk_ratios, pairs), is_ratio=True),
    }


def incidence_scales(pairs: Pairs) -> Scales:
    ratios = functools.partial(_risk_ratios, pairs, of_risks=True)
    return {"risk": Scale("cumulative incidence"), "ratio": Scale("risk ratio", ratios, True)}


def percentile_cautions(cohort: Cohort, events: Floats | None) -> list[str]:
    """Say why percentile intervals may be too narrow. `events` is each arm's effective number."""
    cautions = []
    if events is not None and events.min() < FEW:
        arm = int(np.argmin(events))
        cautions.append(
            f"Some estimates rest on few events in the arm {cohort.label(arm)} ({events[arm]:.3g} "
            "in effect). A resample cannot hold events that did not happen, so percentile "
            "intervals are too narrow. The fit's own intervals allow for few events."
        )
    if cohort.cluster is None:
        return cautions
    rows = [np.flatnonzero(cohort.arm == arm) for arm in range(cohort.n_arms)]
    fewest = min(few_clusters.clusters_by_arm(cohort.cluster, rows))
    if min(cohort.cluster.max() + 1, 2 * fewest) < _FEWEST_CLUSTERS:
        own = " The fit's own intervals allow for few clusters." * (events is not None)
        cautions.append(
            f"With {cohort.cluster.max() + 1:,} clusters, and {fewest:,} in one of the arms, "
            f"percentile intervals are too narrow.{own}"
        )
    return cautions
