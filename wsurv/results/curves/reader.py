"""The questions that survival curves and cumulative incidence curves answer alike."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Floats, Seed
from wsurv.core.options import choose, count, seed_of
from wsurv.core.sample import Cohort
from wsurv.estimators.curves import bands
from wsurv.estimators.curves.base import Curves, InfluenceCurves
from wsurv.estimators.small_samples.few_events import effective_events
from wsurv.exceptions import EstimationError
from wsurv.inputs.times import read_length, read_times
from wsurv.results.curves import effects
from wsurv.results.curves.readings import Readings, numbers_at_risk, report_times
from wsurv.results.intervals import inference
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.record import OutcomeFit
from wsurv.results.wording import ASSUMES, when


@dataclass(frozen=True, eq=False)
class Reader:
    """The arms' curves, and where there are other variances, the way to the curves under those."""

    record: OutcomeFit
    curves: Curves
    curves_for: Callable[[str], Curves] | None = None

    def times(self, times: ArrayLike, name: str = "times") -> Floats:
        return read_times(times, name, self.record.sample.time_unit is not None)

    def at(self, times: Floats) -> Readings:
        return Readings(self.record, self.curves, times)

    def read(self, times: ArrayLike | None) -> Readings:
        """Read the curves at the user's times, or silently at every event time."""
        if times is None:
            grid = self.curves.risk.times
            return self.at(grid if grid.size else np.array([self.record.sample.first_time]))
        return self.at(self.times(times)).warn_outside_follow_up()

    def for_report(self, times: ArrayLike | None) -> Readings:
        """Read the curves at the user's times, or at a few round ones."""
        return self.read(report_times(self.record) if times is None else times)

    def from_start(self) -> Readings:
        """Read the curves where follow-up begins, as they have limits there, and at every event."""
        times, first = self.curves.risk.times, self.record.sample.first_time
        return self.at(np.append(first, times[times > first]))

    def up_to(self, horizon: object) -> Readings:
        return self.read(read_length(horizon, "horizon", self.record.sample.time_unit is not None))

    def table(self, times: ArrayLike | None, transform: str, alpha: float) -> pd.DataFrame:
        choose("transform", transform, inference.TRANSFORMS)
        readings = self.read(times)
        table = readings.table(alpha, transform, observed_only=times is None)
        readings.warn_irregular()
        return table

    def lines(self, alpha: float) -> pd.DataFrame:
        """Tabulate the curves wherever a plot of them steps."""
        readings = self.from_start().warn_irregular()
        return readings.table(alpha, "loglog")[readings.observed.ravel()]

    def differences(self, times: Floats, alpha: float) -> pd.DataFrame:
        """Tabulate each arm less the reference, without the cost of p-values."""
        pairs = Pairs.of(self.record.sample)
        found = self.at(times).warn_irregular().contrasts(pairs.codes)
        parts = [
            contrast.table(self.record.references.of(*pair), alpha, pvalues=False)
            for contrast, pair in zip(found, pairs.codes, strict=True)
        ]
        return pairs.table(parts, time=times)

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        return numbers_at_risk(self.record.sample, self.record.risk, self.times(times))

    def headline(self, *, of_risk: bool) -> tuple[str, pd.DataFrame]:
        """Say when a summary's last time is, and give each arm's value and the differences then."""
        sample, readings = self.record.sample, self.at(report_times(self.record)[-1:])
        pairs, kind = Pairs.of(sample), "risk_difference" if of_risk else "survival_difference"
        differences = effects.contrasts(readings, kind, pairs, 0.05)
        arms = readings.table(0.05, "loglog")
        table = headline_table(sample, inference.flipped(arms) if of_risk else arms, differences)
        return when(readings.times[0], sample.unit), table

    def arm_by_time(self, times: Floats, *more: str) -> pd.MultiIndex:
        arms = pd.Index([*self.record.sample.levels, *more], tupleize_cols=False)
        return pd.MultiIndex.from_product([arms, times], names=["arm", "time"])

    def variances(self, times: ArrayLike, heading: str) -> pd.DataFrame:
        times, columns = self.read(times).times, {}
        for cov_type in self.record.cov_types:
            curves = self.curves
            if self.curves_for is not None and cov_type != self.record.cov_type:
                curves = self.curves_for(cov_type)
            columns[cov_type] = Readings(self.record, curves, times).se.ravel()
        table = pd.DataFrame(columns, self.arm_by_time(times))
        table.columns.name = heading
        table.attrs["assumes"] = {cov_type: ASSUMES[cov_type] for cov_type in columns}
        return table

    def side_by_side(self, readings: Readings, what: str) -> dict[str, pd.DataFrame]:
        """Return a summary's table of variances, at the last of the times that suits all arms."""
        followed, sample = readings.times[readings.followed.all(axis=0)], self.record.sample
        if len(self.record.cov_types) < 2 or not followed.size:
            return {}
        table = self.variances(followed.max(), "")
        assumes, table = pd.Series(table.attrs["assumes"]), table.droplevel("time").T
        table = table.set_axis([sample.label(arm) for arm in range(sample.n_arms)], axis=1)
        caption = f"Standard errors of {what} at {followed.max():g} side by side"
        return {caption: table.rename_axis(None).assign(assumes=assumes)}

    def influence(self, times: ArrayLike) -> pd.DataFrame:
        assert isinstance(self.curves, InfluenceCurves)
        readings, sample = self.read(times), self.record.sample
        arms = [self.curves.influence(arm, *readings.selector()) for arm in range(sample.n_arms)]
        values = np.where(readings.followed.ravel(), sample.nobs * np.hstack(arms), np.nan)
        return pd.DataFrame(values, sample.index, self.arm_by_time(readings.times))

    def band(
        self,
        times: ArrayLike | None = None,
        transform: str = "loglog",
        alpha: float = 0.05,
        reps: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        if times is None:
            times = self.curves.risk.times[bands.stable_steps(self.curves.risk) - 1]
            if not times.size:
                raise EstimationError(
                    f"At no time has every arm had {bands.LEAST_COUNT} events with as many "
                    "subjects left, so a band is unreliable. Use pointwise intervals or pass times."
                )
        generator, reps = np.random.default_rng(seed_of(rng)), count("reps", reps, 100)
        readings = self.read(times).warn_irregular()
        return effects.confidence_bands(readings, transform, alpha, reps, generator)

    def point_estimates(self, times: Floats) -> Floats:
        """Return each arm's curve, and then its differences from the reference."""
        survival = self.at(times).estimate
        return np.concatenate([*survival, *(survival[1:] - survival[0])])

    def to_resample(self, times: ArrayLike | None) -> tuple[Floats, pd.Series, Floats]:
        """Return a bootstrap's times and estimates, and the fewest events behind each arm's."""
        readings, names = self.for_report(times), Pairs.of(self.record.sample).names("difference")
        # Where follow-up begins there is nothing to estimate.
        steps = readings.steps[readings.position][readings.times > self.record.sample.first_time]
        events = [effective_events(x, steps).min(initial=np.inf) for x in self.curves.risk.arms]
        index = self.arm_by_time(readings.times, *names)
        return (
            readings.times,
            pd.Series(self.point_estimates(readings.times), index),
            np.array(events),
        )


def headline_table(cohort: Cohort, arms: pd.DataFrame, differences: pd.DataFrame) -> pd.DataFrame:
    """Join the arms' values at one time and their differences, under their names."""
    names = [*map(cohort.label, range(cohort.n_arms)), *Pairs.of(cohort).names("difference")]
    return pd.concat([arms, differences])[["estimate", "lower", "upper"]].set_axis(names)
