"""The Wald test that an effect is the same in all levels of a variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Floats
from wsurv.core.sample import Sample
from wsurv.core.sampling import group_sums
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.exceptions import EstimationError
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import ChiSquaredTest, Columns
from wsurv.results.subgroups.levels import Level
from wsurv.results.subgroups.measures import Effect

# With fewer subjects in an arm, a standard error says nothing.
_FEWEST = 5
_ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class Estimated:
    """A level of `sample` with its effect, if it has one."""

    sample: Sample
    level: Level
    effect: Effect | None

    @cached_property
    def columns(self) -> Columns:
        assert self.effect is not None
        return self.effect.columns(_ALPHA)

    @cached_property
    def by_cluster(self) -> Floats:
        """The influence of each of the whole sample's clusters, of shape (cluster, pair, time)."""
        cluster, rows = self.sample.cluster, self.level.rows
        assert self.effect is not None and cluster is not None
        influence = self.effect.influence()
        sums = group_sums(cluster[rows], np.ones(len(rows)), int(cluster.max()) + 1)
        return np.asarray(sums @ influence.reshape(len(rows), -1)).reshape(-1, *influence.shape[1:])

    def objection(self, time: int) -> str:
        """Say why the level cannot enter the test at the position `time`, if it cannot."""
        if self.effect is None:
            return "not estimated"
        estimate, se = (self.columns[name][:, time] for name in ("estimate", "se"))
        if not np.isfinite(estimate).all():
            return "no finite estimate"
        if not (se > 1e-10).all():
            return "no standard error"
        if np.bincount(self.sample.arm[self.level.rows]).min() < _FEWEST:
            return f"under {_FEWEST} subjects in an arm"
        return "too few clusters" if any(np.isnan(x.df) for x in self.effect.references) else ""

    def widening(self, time: int, common: Floats) -> Floats:
        """Return what few events or clusters add to each standard error, as a factor.

        With few events an interval is lopsided, and the side towards the `common` effect counts.
        """
        assert self.effect is not None
        estimate, se, lower, upper = (
            self.columns[name][:, time] for name in ("estimate", "se", "lower", "upper")
        )
        reach = np.where(estimate > common, estimate - lower, upper - estimate)
        critical, scale = np.array(
            [(x.critical(_ALPHA), x.scale) for x in self.effect.references]
        ).T
        return np.asarray(scale * np.clip(reach / (critical * se), 1, 1e3))


def interaction_test(levels: Sequence[Estimated], time: int) -> ChiSquaredTest | None:
    """Compare `levels` that have no objection, or return None if that cannot be done."""
    if len(levels) < 2:
        return None
    effects = [x.effect for x in levels if x.effect is not None]
    estimates = np.stack([x.columns["estimate"][:, time] for x in levels])
    # By size and not by precision, which few events may overstate.
    sizes = np.array([len(x.level.rows) for x in levels])
    common = sizes @ estimates / sizes.sum()
    if levels[0].sample.cluster is None:
        covariance = block_diag(*(effect.covariance[time] for effect in effects))
    else:
        summed = np.hstack([x.by_cluster[:, :, time] for x in levels])
        covariance = summed.T @ summed
    factors = np.concatenate([x.widening(time, common) for x in levels])
    covariance = covariance * factors * factors[:, None]
    gaps = np.kron(np.diff(np.eye(len(levels)), axis=0), np.eye(estimates.shape[1]))
    reference = Reference(min(x.df for effect in effects for x in effect.references))
    if not reference.df + 1 > len(gaps):
        return None
    try:
        return inference.chi_squared(
            "Interaction test", gaps @ estimates.ravel(), gaps @ covariance @ gaps.T, reference
        )
    except EstimationError:
        return None
