"""The effect within one level of a subgroup variable, and the test that it is the same in all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from wsurv._typing import Floats, Ints
from wsurv.core.notes import Note, collected
from wsurv.core.sample import Sample
from wsurv.estimators.few_clusters import StudentT
from wsurv.exceptions import EstimationError
from wsurv.inference.curves.at_times import BEFORE_FOLLOW_UP, snapped
from wsurv.inference.diagnostics.balance import judged_rows
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.estimates import Estimates
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.quantities import Quantity
from wsurv.inference.sources import OneFit
from wsurv.results.subgroups.levels import Level
from wsurv.results.tables.flow import ever_at_risk

# With fewer subjects than this in an arm, a level is left out of the test of interaction.
_FEWEST = 5
_ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class Effect:
    """A `quantity` within a `level` of one data set's `sample`."""

    quantity: Quantity
    sample: Sample
    level: Level

    @cached_property
    def estimates(self) -> Estimates | None:
        if self.level.results is None:
            return None
        record, times = self.level.results.record, self.quantity.times
        estimates = OneFit(record).estimates(self.quantity)
        if times is None or record.sample.entry is None:
            return estimates
        return estimates.where(times >= record.sample.first_time)

    @property
    def notes(self) -> list[Note]:
        """The level's warnings, or why it has no estimate."""
        own = (*self.estimates.notes, *self.estimates.wide_limits()) if self.estimates else ()
        return [*self.level.notes, *(x for x in own if x.code != BEFORE_FOLLOW_UP), *self._late()]

    def _late(self) -> Iterator[Note]:
        times, whole = self.quantity.times, self.sample
        if self.level.results is None or times is None or whole.entry is None:
            return
        first = self.level.results.record.sample.first_time
        if (times < first).any() or (whole.time[whole.event] <= first).any():
            yield Note(
                "late_start",
                "Follow-up begins at {first:g} here, so the risks are of those who get that far.",
                "For risks that are alike in all levels, build the model with start=.",
                first=first,
            )

    @property
    def followed(self) -> Ints:
        """The level's subjects who are ever at risk."""
        return self.level.rows[ever_at_risk(self.sample)[self.level.rows]]

    def subjects(self) -> Ints:
        """Count the subjects of each arm. One whose treatment changes is in several."""
        members = map(self.sample.members, range(self.sample.n_arms))
        return np.array([np.isin(own, self.followed).sum() for own in members])

    def balance(self) -> pd.DataFrame | None:
        """Return the level's ``balance_table()``, if it has a fit and confounders."""
        results = self.level.results
        if results is None or not getattr(results.record.sample.confounders, "names", ()):
            return None
        with collected(silently=True):
            return judged_rows(results.balance_table(), results.record.weighting)

    def events(self) -> Ints:
        """Count the events that the effect is of, by arm and time."""
        sample, rows, cause = self.sample, self.level.rows, self.quantity.cause
        rows = rows[(sample.event if cause is None else sample.had(cause))[rows]]
        ends = np.array([np.inf]) if self.quantity.times is None else self.quantity.times
        arms = sample.last_arm[rows]
        times = (np.sort(sample.time[rows[arms == x]]) for x in range(sample.n_arms))
        return np.array([np.searchsorted(x, snapped(ends, x), side="right") for x in times])

    def objection(self, time: int) -> str:
        """Say why the level cannot enter a test at the position `time`, if it cannot."""
        if self.estimates is None:
            return "not estimated"
        if not np.isfinite(self.estimates.estimate[:, time]).all():
            return "no finite estimate"
        if not (self.estimates.se[:, time] > 1e-10).all():
            return "no standard error"
        if self.subjects().min() < _FEWEST:
            return f"under {_FEWEST} {self.sample.noun} in an arm"
        too_few = any(np.isnan(x.df) for x in self.estimates.distributions)
        return f"too few {self.sample.words['clusters']}" if too_few else ""


def interaction_test(effects: Sequence[Effect], time: int) -> ChiSquaredTest | None:
    """Test that `effects` of one data set are equal, at the position `time` among the times.

    None of them may have an `objection`. Return None if no test can be made.
    """
    if len(effects) < 2:
        return None
    found = [x.estimates for x in effects if x.estimates is not None]
    values, sample = np.stack([x.estimate[:, time] for x in found]), effects[0].sample
    # The common effect weighs levels by size and not by precision, which few events may overstate.
    sizes = np.array([len(x.level.rows) for x in effects])
    common = sizes @ values / sizes.sum()
    if sample.cluster is None:
        covariance = block_diag(*(x.covariance()[time] for x in found))
    else:
        influence = np.zeros((sample.nobs, *values.shape))
        for place, (effect, own) in enumerate(zip(effects, found, strict=True)):
            assert own.influence is not None
            influence[effect.level.rows, place] = own.influence()[:, :, time]
        covariance = sample.sampling.covariance(influence.reshape(sample.nobs, -1))
    factors = np.concatenate([_widening(x, time, common) for x in found])
    covariance = covariance * factors * factors[:, None]
    gaps = np.kron(np.diff(np.eye(len(effects)), axis=0), np.eye(values.shape[1]))
    distribution = StudentT(min(x.df for own in found for x in own.distributions))
    if not distribution.df + 1 > len(gaps):
        return None
    try:
        return wald.chi_squared(
            "Interaction test", gaps @ values.ravel(), gaps @ covariance @ gaps.T, distribution
        )
    except EstimationError:
        return None


def _widening(estimates: Estimates, time: int, common: Floats) -> Floats:
    """Return what few events or clusters add to each standard error, as a factor.

    With few events an interval is asymmetric, so use its side that faces the `common` effect.
    """
    estimate, se = estimates.estimate[:, time], estimates.se[:, time]
    lower, upper = np.array(estimates.limits(_ALPHA))[:, :, time].T
    reach = np.where(estimate > common, estimate - lower, upper - estimate)
    critical, scale = np.array([(x.critical(_ALPHA), x.scale) for x in estimates.distributions]).T
    return np.asarray(scale * np.clip(reach / (critical * se), 1, 1e3))
