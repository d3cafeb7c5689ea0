"""The methods that survival curves and cumulative incidence share. Causes are numbered from 1."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Floats, Seed
from wsurv.core.notes import Note, collected
from wsurv.core.options import choose, count, read_alpha, seed_of
from wsurv.core.statsmodels_names import OF_CURVES
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.variances import ROBUST
from wsurv.exceptions import DataError
from wsurv.inference.curves import at_times, equality
from wsurv.inference.curves.at_times import AFTER_FOLLOW_UP, IRREGULAR, CurvesAtTimes
from wsurv.inference.curves.bands import band_times, confidence_bands, pooled_bands
from wsurv.inference.curves.measures import Measure
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.pairs import Pairs, check_arm_names
from wsurv.inference.intervals.simultaneous import Sidak
from wsurv.inference.intervals.small_samples import WIDE_LIMITS
from wsurv.inference.intervals.wald import ChiSquaredTest, stacked
from wsurv.inference.pooling import joint_tests, rubin
from wsurv.inference.quantities import RISK, SURVIVAL, Quantity
from wsurv.inference.record import FittedCurves, OutcomeFit
from wsurv.inference.sources import tabulate
from wsurv.inference.wording import confidence, when
from wsurv.inputs import read_length, read_times
from wsurv.results.bootstrap import BootstrapResults, Runs, Scale, bootstrap_quantities
from wsurv.results.curves.at_risk import numbers_at_risk
from wsurv.results.outcome import OutcomeResults
from wsurv.results.tables.flow import by_person


class CurveResults(OutcomeResults):
    """Each arm's curves. `under` computes them under another variance, if the fit offers any."""

    _instead = OF_CURVES

    def __init__(
        self, record: OutcomeFit, curves: Curves, under: Any = None, *, on_demand: bool = False
    ) -> None:
        check_arm_names(record.sample.levels)
        fitted = FittedCurves(curves, under, on_demand)
        super().__init__(replace(record, fitted_curves=fitted, series=curves.series))

    def read_times(self, times: ArrayLike | None, name: str = "times") -> Floats:
        """Read the user's times. The default is a few round ones.

        :meta private:
        """
        if times is None:
            return at_times.report_times(self.records)
        return read_times(times, name, self._sample.time_unit is not None)

    def _times(self, times: ArrayLike | None) -> Floats:
        """Read the user's times. The default is every event time."""
        if times is None:
            return at_times.event_times(self.records)
        return read_times(times, "times", self._sample.time_unit is not None)

    def _pairs(self, pairs: Any = None, simultaneous: bool = False) -> Pairs:
        return Pairs.of(self._sample, pairs, simultaneous)

    def _difference(self, measure: Measure, times: Floats, cause: int | None) -> Quantity:
        return Quantity(measure, times, cause, "difference", self._pairs())

    def _curve(
        self, measure: Measure, times: Any, cause: int | None, transform: str, alpha: float
    ) -> pd.DataFrame:
        """Tabulate each arm at the user's times, or at every event time within its follow-up."""
        choose("transform", transform, wald.TRANSFORMS)
        quantity = Quantity(measure, self._times(times), cause, transform=transform)
        return (self._within_follow_up if times is None else self.table_of)(quantity, alpha)

    def steps_of(
        self, quantity: Quantity, alpha: float, ignore: Collection[str] = ()
    ) -> pd.DataFrame:
        """Tabulate a quantity at the start of follow-up and at every event time.

        :meta private:
        """
        first, times = at_times.first_time(self.records), at_times.event_times(self.records)
        times = np.append(first, times[times > first])
        return self._within_follow_up(replace(quantity, times=times), alpha, ignore)

    def _within_follow_up(
        self, quantity: Quantity, alpha: float, ignore: Collection[str] = ()
    ) -> pd.DataFrame:
        """Tabulate sorted times without p-values, ending each arm or pair with its follow-up."""
        assert quantity.times is not None
        # Every curve begins with few events, so do not warn that its limits are wide there.
        silent = (*ignore, at_times.BEFORE_FOLLOW_UP, AFTER_FOLLOW_UP, WIDE_LIMITS)
        parts = self.estimates(quantity, ignore=silent)[0].columns(alpha)
        stops = np.count_nonzero(at_times.within_follow_up(self.records, quantity.times), axis=1)
        if quantity.pairs is not None:
            stops = np.full(len(parts), stops.min())
        parts = [
            {name: values[:stop] for name, values in {"time": quantity.times, **part}.items()}
            for part, stop in zip(parts, stops, strict=True)
        ]
        return stacked(parts, quantity.keys(self._sample), {})

    def _contrast(
        self, times: ArrayLike, cause: int | None, kind: str, alpha: float, pairs: Pairs
    ) -> pd.DataFrame:
        quantity = Quantity.of_kind(kind, self._times(times), cause, pairs)
        if quantity.measure.by_period:
            quantity = replace(quantity, times=self._period_ends(self._times(times), kind))
        return self.table_of(quantity, alpha, ignore=[AFTER_FOLLOW_UP] if times is None else [])

    def _period_ends(self, times: Floats, kind: str) -> Floats:
        if (np.diff(times) <= 0).any():
            message = f'With kind="{kind}", times mark off periods and must increase.'
            raise DataError(message).coded("bad_times")
        # A first time at the start of follow-up only begins the first period. It ends one of its
        # own only if there are events at that very time.
        origin = self._sample.start or 0.0
        at_origin = any(origin in record.risk.times[:1] for record in self.records)
        return times[1:] if len(times) > 1 and times[0] == origin and not at_origin else times

    def _mean_time(
        self, measure: Measure, horizon: Any, cause: int | None, alpha: float, pairs: Pairs
    ) -> pd.DataFrame:
        """Tabulate a measure at one time: each arm, then the differences, then the ratios."""
        sample = self._sample
        end = read_length(horizon, "horizon", sample.time_unit is not None)
        own = Quantity(measure, np.array([end], dtype=float), cause)
        arms, *compared = self.estimates(
            own, own.compared("difference", pairs), own.compared("ratio", pairs)
        )
        rows = [part | {"pvalue": np.array([np.nan])} for part in arms.columns(alpha)]
        rows += [part for one in compared for part in one.columns(alpha, pvalues=True)]
        of_arms = {"arm": sample.levels, "reference": [None] * sample.n_arms}
        keys = {x: [*of_arms[x], *key, *key] for x, key in pairs.keys(sample).items()}
        index = [*sample.levels, *(x for x in ("difference", "ratio") for _ in pairs.codes)]
        return stacked(rows, keys, {}).set_axis(pd.Index(index, dtype=object))

    def _index(self, times: Floats, *quantities: Quantity) -> pd.MultiIndex:
        names = [name for quantity in quantities for name in quantity.row_names(self._sample)]
        arms = pd.Index(names, tupleize_cols=False)
        return pd.MultiIndex.from_product([arms, times], names=["arm", "time"])

    def _variances(self, times: Floats, cause: int | None, heading: str) -> pd.DataFrame:
        quantity = Quantity(SURVIVAL, times, cause)
        columns, own = {}, self.records[0].variance
        for variance, results in self._under_each_variance().items():
            silent = () if variance == own else (at_times.BEFORE_FOLLOW_UP, AFTER_FOLLOW_UP)
            (estimates,) = results.estimates(quantity, ignore=(*IRREGULAR, WIDE_LIMITS, *silent))
            columns[variance.name] = estimates.se.ravel()
        table = pd.DataFrame(columns, self._index(times, quantity)).rename_axis(columns=heading)
        table.attrs["assumes"] = {x.name: x.assumes for x in self.records[0].variances}
        return table

    def _influence(self, measure: Measure, times: ArrayLike, cause: int | None) -> pd.DataFrame:
        self._require_influence()
        quantity = Quantity(measure, read := self._times(times), cause)
        (estimates,) = self.estimates(quantity, ignore=(*IRREGULAR, WIDE_LIMITS))
        assert estimates.influence is not None
        values = np.where(np.isnan(estimates.estimate), np.nan, self.nobs * estimates.influence())
        index = self._index(read, quantity)
        return by_person(self.record.sample, values.reshape(len(values), -1), index)

    def _wald_test(self, times: ArrayLike, cause: int | None, what: str) -> ChiSquaredTest:
        read = self._times(times)
        tests = self._each(lambda x: equality.at_times(CurvesAtTimes(x, read, cause), what))
        if len(tests) == 1 or len(read) > 1 or self._sample.n_arms > 2:
            return joint_tests.of_wald_tests(tests)
        quantity = self._difference(SURVIVAL, read, cause)
        (difference,) = self.estimates(quantity, ignore=(*IRREGULAR, WIDE_LIMITS))
        return joint_tests.of_one(tests[0].name, difference.pvalues()[0].item())

    def _logrank(self, cause: int | None, name: str, arms: tuple[int, ...] = ()) -> ChiSquaredTest:
        # With a cause, the score has no variance of Greenwood's form.
        own = self.records[0].variance
        variance = ROBUST if cause is not None and own.is_greenwood else own
        return joint_tests.of_tests(
            self._each(lambda x: equality.throughout(x, x.curves(cause), name, variance, arms))
        )

    def _logrank_table(self, cause: int | None, pairs: Pairs) -> pd.DataFrame:
        rows = []
        for pair in pairs.codes:
            tables = (record.curves(cause).risk.of_arms(pair) for record in self.records)
            if all(table.arms_with_events for table in tables):
                test = self._logrank(cause, "Log-rank test", pair[::-1])
                rows.append((test.statistic, test.df, test.pvalue))
            else:
                finding = "The arms {arm:arm} and {other:arm} have no events, so their test is NaN."
                self._warn([Note("no_events_to_test", finding, arm=pair[0], other=pair[1])])
                rows.append((np.nan, 1, np.nan))
        keys = pd.DataFrame(replace(pairs, chosen=True).keys(self._sample))
        table = keys.join(pd.DataFrame(rows, columns=["statistic", "df", "pvalue"]))
        if pairs.simultaneous:
            table["pvalue"] = Sidak(np.eye(len(rows))).overall(table["pvalue"].to_numpy())
        return table

    def _band(
        self, times: Any, cause: int | None, transform: str, alpha: float, reps: int, rng: Seed
    ) -> pd.DataFrame:
        """Tabulate the bands of survival, or of one minus the incidence."""
        choose("transform", transform, wald.TRANSFORMS)
        if times is None:
            times = band_times([record.curves(cause) for record in self.records])
        else:
            times = self._times(times)
        options = (
            read_alpha(alpha),
            count("reps", reps, 100),
            np.random.default_rng(seed_of(rng)),
        )
        ats = [CurvesAtTimes(record, times, cause) for record in self.records]
        comparisons = [*zip(range(self._sample.n_arms)), *self._pairs().codes]
        self._warn(self.notes_of(lambda x: x.cluster_correction.wide_limits(comparisons)))
        if len(ats) == 1:
            self._warn([*ats[0].outside_follow_up(), *ats[0].irregularities()])
            parts = confidence_bands(ats[0], transform, *options)
        else:
            arms = Quantity(SURVIVAL, times, cause, transform=transform)
            found = self.estimates(
                arms, self._difference(SURVIVAL, times, cause), ignore=[WIDE_LIMITS]
            )
            parts = pooled_bands(ats, [x for one in found for x in one.intervals], *options)
        names = [*self._sample.levels, *self._pairs().names(self._sample, "difference")]
        return stacked(list(parts), {"arm": names}, {"time": times})

    def _at_risk(self, times: ArrayLike, cause: int | None) -> pd.DataFrame:
        return self._mean(lambda record: numbers_at_risk(record, self._times(times), cause))

    def _scale(self, heading: str, quantity: Quantity) -> Scale:
        """Lay out a contrast for the bootstrap. A difference comes after each arm's own value."""
        assert quantity.times is not None
        arms = [] if quantity.is_ratio else [replace(quantity, contrast=None, pairs=None)]
        return Scale(heading, self._index(quantity.times, *arms, quantity), [*arms, quantity])

    def _bootstrap(
        self, measures: dict[str, Measure], times: Any, cause: int | None, kind: Any, runs: Runs
    ) -> BootstrapResults:
        """Resample the measure of `kind`, or else the risk ratio and `measures` by heading."""
        times, pairs = self.read_times(times), self._pairs()
        if kind is None:
            scales = {
                measure.name: self._scale(heading, self._difference(measure, times, cause))
                for heading, measure in measures.items()
            }
            scales["ratio"] = self._scale(
                "risk ratio", Quantity(RISK, times, cause, "ratio", pairs)
            )
        else:
            asked, scales = Quantity.of_kind(kind, times, cause, pairs, periods=False), {}
            # The contrast that was asked for comes first, which makes it the default scale.
            for contrast in sorted(asked.measure.contrasts, key=lambda x: x != asked.contrast):
                quantity = asked.compared(contrast, pairs)
                heading = quantity.name(self._sample) if quantity.is_ratio else asked.measure.name
                scales[contrast] = self._scale(heading, quantity)
        at = CurvesAtTimes(self.record, times, cause)
        self._warn(at.outside_follow_up())
        # Where follow-up begins there is nothing to estimate.
        steps = at.steps[at.position][times > self._sample.first_time].tolist()
        events = [self.record.effective_events(step, cause) for step in steps]
        fewest = np.min([np.full(self._sample.n_arms, np.inf), *events], axis=0)
        return bootstrap_quantities(self.record, scales, runs, fewest)

    def _missing_information(self, times: Any, cause: int | None) -> pd.DataFrame:
        quantity = self._difference(RISK, self.read_times(times), cause)
        parts = rubin.information(self.estimates(quantity, ignore=[WIDE_LIMITS])[0])
        return stacked(parts, quantity.keys(self._sample), quantity.periods(self._sample))

    def _with_difference(
        self, measure: Measure, times: Floats, cause: int | None, alpha: float
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Tabulate a measure in each arm, and its differences from the reference."""
        both = Quantity(measure, times, cause), self._difference(measure, times, cause)
        found = self.estimates(*both, ignore=IRREGULAR)
        own, differences = (
            tabulate(*x, self._sample, alpha) for x in zip(both, found, strict=True)
        )
        return own, differences

    def _at_the_end(self, measure: Measure, cause: int | None) -> tuple[str, pd.DataFrame]:
        """Return a summary's last time in words, and the arms' values and differences then."""
        sample, times = self._sample, self.read_times(None)[-1:]
        table = pd.concat(self._with_difference(measure, times, cause, 0.05))
        names = [
            *map(sample.label, range(sample.n_arms)),
            *self._pairs().names(sample, "difference"),
        ]
        return when(times[0], sample.unit), table[["estimate", "lower", "upper"]].set_axis(names)

    def _summary_tables(
        self, measure: Measure, times: Floats, cause: int | None, alpha: float, name: str
    ) -> dict[str, pd.DataFrame]:
        """Return a measure, its difference, and its variances or else the missing information."""
        sample = self._sample
        own, difference = map(self._indexed, self._with_difference(measure, times, cause, alpha))
        arms = f"{'each arm' if sample.n_arms > 2 else sample.label(1)} less {sample.label(0)}"
        of = "" if cause is None else f" for the cause {sample.cause_label(cause)}"
        tables = {
            f"{name}, with {confidence(alpha)} log-log intervals": own,
            f"{measure.name.capitalize()} difference{of}, {arms}": difference,
        }
        known = times[own["estimate"].notna().to_numpy().reshape(-1, len(times)).all(axis=0)]
        with collected(silently=True):
            if len(self.records) > 1:
                information = self._indexed(self._missing_information(times, cause))
                tables[f"Missing information on the difference{of}"] = information
            elif len(self.record.variances) > 1 and known.size:
                errors = self._variances(known.max(keepdims=True), cause, "").droplevel("time").T
                errors = errors.set_axis([*map(sample.label, range(sample.n_arms))], axis=1)
                caption = f"Standard errors of {measure.name}{of} at {known.max():g} side by side"
                assumes = [x.assumes for x in self.record.variances]
                tables[caption] = errors.rename_axis(None).assign(assumes=assumes)
        return tables
