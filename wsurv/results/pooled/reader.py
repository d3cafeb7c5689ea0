"""One cause's curves, or survival curves, read off the fits of all imputations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Bools, Floats
from wsurv.core.options import choose
from wsurv.results.curves import equality
from wsurv.results.curves.reader import Reader
from wsurv.results.curves.readings import Readings
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import ChiSquaredTest, Columns
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.pooled import joint, rubin
from wsurv.results.pooled.base import are_wald, averaged, each, filled, refuse
from wsurv.results.pooled.rubin import Answers, Rubin
from wsurv.results.record import OutcomeFit


@dataclass(frozen=True, eq=False)
class PooledReader:
    """It stands in for one fit's `Reader` in the plots."""

    readers: Sequence[Reader]

    @property
    def record(self) -> OutcomeFit:
        return self.readers[0].record

    @property
    def event_times(self) -> Floats:
        """The event times of any imputation, or without events the start of follow-up."""
        times = np.unique(np.concatenate([x.curves.risk.times for x in self.readers]))
        return times if times.size else np.array([self.record.sample.first_time])

    def _pooled(
        self,
        tables: Sequence[pd.DataFrame],
        runs: Sequence[Sequence[int]],
        alpha: float,
        rule: Callable[[Answers], Columns],
    ) -> pd.DataFrame:
        references = [[x.record.references.of(*arms) for arms in runs] for x in self.readers]
        return filled(tables[0], rule(Answers.of(tables, references, alpha)))

    def _curves(
        self, read: Callable[[Reader], Readings], transform: str, alpha: float
    ) -> tuple[pd.DataFrame, Bools]:
        """Return the table, and which of its rows are within follow-up in every imputation."""
        choose("transform", transform, inference.TRANSFORMS)
        readings = each(self.readers, lambda reader: read(reader).warn_irregular())
        tables = [one.table(alpha, transform) for one in readings]
        arms = [[arm] for arm in range(self.record.sample.n_arms)]
        table = self._pooled(tables, arms, alpha, lambda x: rubin.probabilities(x, transform))
        return table, np.all([one.observed for one in readings], axis=0).ravel()

    def table(self, times: ArrayLike | None, transform: str, alpha: float) -> pd.DataFrame:
        if times is not None:
            return self._curves(lambda reader: reader.read(times), transform, alpha)[0]
        return self._observed(self.event_times, transform, alpha)

    def _observed(self, times: Floats, transform: str, alpha: float) -> pd.DataFrame:
        table, observed = self._curves(lambda reader: reader.at(times), transform, alpha)
        return table[observed].reset_index(drop=True)

    def lines(self, alpha: float, transform: str = "loglog") -> pd.DataFrame:
        times, first = self.event_times, self.record.sample.first_time
        return self._observed(np.append(first, times[times > first]), transform, alpha)

    def differences(self, times: Floats, alpha: float) -> pd.DataFrame:
        tables = each(self.readers, lambda reader: reader.differences(times, alpha))
        return self._pooled(tables, Pairs.of(self.record.sample).codes, alpha, rubin.plain)

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        return averaged([reader.at_risk(times) for reader in self.readers])

    def band(self, *, alpha: float) -> NoReturn:
        refuse("confidence_band")

    def variances(self, times: ArrayLike, heading: str) -> pd.DataFrame:
        tables = each(self.readers, lambda reader: reader.variances(times, heading))
        survival = [x.at(x.times(times)).estimate.reshape(-1, 1) for x in self.readers]
        table = tables[0].copy()
        table[:] = Rubin.of(np.array(survival), np.square([x.to_numpy() for x in tables])).se
        return table

    def test(self, times: Any, what: str) -> ChiSquaredTest:
        readings = [reader.at(reader.times(times)) for reader in self.readers]
        tests = each(readings, lambda one: equality.at_times(one, what))
        if not are_wald(tests):
            return joint.of_tests(tests)
        gaps, covariances = map(np.array, zip(*map(equality.gaps, readings), strict=True))
        references = [one.references.overall for one in readings]
        return joint.of_estimates(tests[0].name, gaps, covariances, references)
