"""The t distribution of a fit with few clusters, and what users are told of widened limits."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators import few_clusters
from wsurv.estimators.few_clusters import NORMAL, ClusterResponse, StudentT, concentration
from wsurv.estimators.few_events import effective_events, small_sample_weight
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import ROBUST, Variance
from wsurv.estimators.weights.weighting import Weighting
from wsurv.inference.checks import Check
from wsurv.inference.intervals.estimates import Interval

# With fewer clusters or degrees of freedom than these, the user is warned.
_FEWEST_CLUSTERS, _FEWEST_DF = 10, 4
# The warning with the code WIDE_LIMITS is given for an interval over WIDE times as wide as Wald's.
WIDE_LIMITS, WIDE = "wide_limits", 1.5
FEW_AT_RISK = "few_at_risk"


@dataclass(frozen=True, eq=False)
class ClusterCorrection:
    """Gives the normal distribution, or with few clusters or with strata a t distribution."""

    sample: Sample
    weighting: Weighting
    variance: Variance

    @cached_property
    def _responses(self) -> list[ClusterResponse]:
        cluster, weighting, variance = self.sample.cluster, self.weighting, self.variance
        assert cluster is not None
        if not variance.allows_for_fit or any(x.basis is None for x in weighting.scores.values()):
            variance = ROBUST
        return [
            ClusterResponse.of(cluster, weighting.total, weighting.influence_map(arm, variance))
            for arm in range(len(weighting.rows))
        ]

    @cached_property
    def _effective_clusters(self) -> Floats:
        cluster, rows = self.sample.cluster, self.weighting.rows
        if cluster is None:
            return np.full(len(rows), np.inf)
        return np.array([few_clusters.effective_clusters(cluster[own]) for own in rows])

    def weight(self, *arms: int) -> float:
        """Return how far to apply the correction for few clusters to these arms, from 0 to 1."""
        fewest = self._effective_clusters[list(arms)].min()
        return float(small_sample_weight(fewest, *few_clusters.FEW_CLUSTERS))

    @cached_property
    def _concentration(self) -> Floats:
        cluster, weights = self.sample.cluster, self.sample.case_weights
        assert cluster is not None
        return np.array(
            [concentration(cluster, weights, np.unique(x)) for x in self.weighting.rows]
        )

    def of(self, *arms: int) -> StudentT:
        """Return the distribution for one arm's estimates, or for a contrast of several arms."""
        design = self.sample.sampling
        if (self._effective_clusters[list(arms)] == 1).any() or self._one_cluster_a_stratum:
            return StudentT(np.nan)
        weight = self._concentration[list(arms)].max() if design.strata else self.weight(*arms)
        if weight == 0:
            return StudentT(float(design.degrees_of_freedom)) if design.strata else NORMAL
        return few_clusters.cluster_t([self._responses[arm] for arm in arms], weight, design)

    @property
    def _one_cluster_a_stratum(self) -> bool:
        return self.sample.strata is not None and self.sample.sampling.degrees_of_freedom == 0

    @property
    def follows_design(self) -> bool:
        """Whether comparisons take a survey's own degrees of freedom, without any allowance."""
        design = self.sample.sampling
        return design.strata is not None and self.overall == StudentT(design.degrees_of_freedom)

    @property
    def overall(self) -> StudentT:
        return self.of(*range(self.sample.n_arms))

    def notes(self) -> Iterator[Note]:
        """Describe a t distribution for the summary."""
        few = "few or unequal clusters"
        few = few if self.sample.has_clusters else "people who are few or count unequally"
        finding = (
            "With {few}, comparisons of the arms take {t.scale:.2f} times the "
            "standard error shown, and Student's t with {t.df:.1f} degrees of freedom."
        )
        if self.follows_design:
            finding = (
                "Limits and p-values take Student's t with {t.df:,.0f} degrees of freedom: the "
                "{clusters} less the strata, counting those that hold an analysed {subject}."
            )
        if np.isfinite((t := self.overall).df):
            yield Note("t_distribution", finding, t=t, few=few)

    def wide_limits(self, comparisons: Iterable[tuple[int, ...]]) -> Iterator[Note]:
        """Say for which arms or pairs the clusters alone make every limit far wider than Wald's."""
        for arms in comparisons:
            if (factor := _widening(t := self.of(*arms))) > WIDE:
                yield wide_limit_note(arms, factor, _few_clusters_note(t))

    def checks(self) -> Iterator[Check]:
        """The number of clusters, and with few of them the degrees of freedom that they leave."""
        if self.sample.cluster is None:
            return
        advice, df = next(self.warnings(), None), self.overall.df
        if self.sample.has_clusters:
            count = self.sample.cluster.max() + 1
            yield Check("clusters", count, _FEWEST_CLUSTERS, None, advice, True)
        if df != np.inf:
            yield Check("degrees of freedom", np.nan_to_num(df), _FEWEST_DF, None, advice, True)

    def warnings(self) -> Iterator[Note]:
        cluster, df = self.sample.cluster, self.overall.df
        if cluster is None or (df >= _FEWEST_DF and cluster.max() + 1 >= _FEWEST_CLUSTERS):
            return
        counts = enumerate(few_clusters.clusters_by_arm(cluster, self.weighting.rows))
        spread = [Note("arm", "{n:,} with {arm:arm}", n=n, arm=arm) for arm, n in counts]
        values = {"total": cluster.max() + 1, "spread": spread, "df": df}
        if self._one_cluster_a_stratum:
            yield Note(
                "one_cluster_a_stratum",
                "The {subjects} analysed lie in one cluster of each stratum, which leaves no "
                "degrees of freedom, so limits and p-values are NaN.",
                "Merge similar strata, or leave out sampling_strata=.",
            )
        elif np.isnan(df):
            yield Note(
                "too_few_clusters",
                "The {total:,} {clusters} ({spread:list}) are too few to tell the effect of "
                "treatment from that of a {group}, so comparisons of the arms have NaN limits and "
                "p-values.",
                "Leave out confounders that describe whole clusters." * self.sample.has_clusters,
                group="cluster" if self.sample.has_clusters else "person",
                **values,
            )
        else:
            yield Note(
                "few_clusters",
                "The {total:,} {clusters} ({spread:list}) leave {df:.1f} degrees of freedom, too "
                "few to trust the standard errors. Limits and p-values allow for this, but are "
                "rough.",
                **values,
            )


def wide_limits(
    intervals: Mapping[Any, Interval],
    correction: ClusterCorrection,
    reason: Callable[[tuple[int, ...], int], Note],
    times: Floats | None = None,
    cause: int | None = None,
) -> Iterator[Note]:
    """Yield a note on each of the `intervals` that is far wider than Wald's, at its worst.

    `intervals` is keyed by arms. Unless few clusters explain the width, the note's reason comes
    from `reason`, which takes the arms and the position of the time.
    """
    normal = NORMAL.critical(0.05)
    # Nothing is estimated until follow-up has begun.
    begun = True if times is None else times > correction.sample.first_time
    for arms, interval in intervals.items():
        t = correction.of(*arms)
        with np.errstate(divide="ignore", invalid="ignore"):
            both = interval.limits(t.critical(0.05)), interval.wald_limits(normal)
            reach, wald = (np.abs(np.array(limits) - interval.estimate) for limits in both)
            wide = begun & (reach.sum(axis=0) > WIDE * wald.sum(axis=0))
            farther = np.fmax(*(reach / wald))
        candidates = wide if wide.any() else begun & (farther > WIDE)
        if not candidates.any():
            continue
        worst = int(np.argmax(np.where(candidates, np.nan_to_num(farther, posinf=WIDE), 0)))
        factor = farther[worst]
        why = reason(arms, worst) if _widening(t) ** 2 < factor else _few_clusters_note(t)
        # If few are at risk, warn even when only one of the two limits is far out.
        if wide.any() or why.code == FEW_AT_RISK:
            yield wide_limit_note(arms, factor, why, None if times is None else times[worst], cause)


def wide_limit_note(
    arms: Sequence[int],
    factor: float,
    why: Note,
    time: float | None = None,
    cause: int | None = None,
) -> Note:
    """Say that a limit for an arm or a pair is `factor` times as far out as Wald's."""
    of = "{arm:arm}" if len(arms) == 1 else "{arm:arm} against {other:arm}"
    when = "" if time is None else " at {time:g}"
    start = "A limit" if cause is None else "For the cause {cause:cause}, a limit"
    far = "{factor:.1f} times as far out as" if factor < 100 else "much farther out than"
    return Note(
        WIDE_LIMITS,
        f"{start} for {of}{when} lies {far} the standard error implies, because {{why}}.",
        "Report the limits, and not the standard error.",
        **dict(zip(("arm", "other"), arms, strict=False)),
        time=time,
        cause=cause,
        factor=factor,
        why=why,
    )


def _widening(t: StudentT) -> float:
    return float(t.critical(0.05) / NORMAL.critical(0.05))


def _few_clusters_note(t: StudentT) -> Note:
    return Note("few_clusters", "the {clusters} leave {df:.1f} degrees of freedom", df=t.df)


def few_events_note(risk: RiskTable, arm: int, step: int, after: int = -1) -> Note:
    """Give as a reason the few events of an arm between two steps."""
    own, where = risk.arms[arm], "" if after < 0 else " in that period"
    n = np.count_nonzero(own.event & (own.step > after) & (own.step <= step))
    effective = effective_events(own, np.array([step]), after).item()
    if effective < 0.75 * n:
        why = "unequal weights" + " and people in several trials" * bool(own.repeats_by(step) > 1)
        finding = "{arm:arm} has {n:,} event{n:s}{where}, which {why} make worth {m:.2g}"
        return Note("unequal_weights", finding, arm=arm, n=n, where=where, why=why, m=effective)
    return Note("few_events", "{arm:arm} has {n:,} event{n:s}{where}", arm=arm, n=n, where=where)
