"""The results of a model of cumulative incidence."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Floats, Seed
from wsurv.core.labels import Labels
from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.estimators.competing import of_cause
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.curves.greenwood import GREENWOOD_TYPES
from wsurv.estimators.curves.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.small_samples.few_events import effective_events
from wsurv.reporting.summary import Summary
from wsurv.results.curves import effects, equality, plots
from wsurv.results.curves.reader import Reader
from wsurv.results.intervals import inference
from wsurv.results.intervals.bootstrap import BootstrapResults, bootstrap
from wsurv.results.intervals.bootstrap_scales import incidence_scales
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import Pairs, check_arm_names
from wsurv.results.outcome import OutcomeResults
from wsurv.results.record import OutcomeFit
from wsurv.results.wording import confidence


class CumulativeIncidenceResults(OutcomeResults):
    """Each arm's risk of every cause in the target population, and the effects that follow.

    Notes
    -----
    ``cause`` is a value of the status. Where a method is of one cause, the default is the cause
    1, or the only one. Options are as in `SurvivalCurvesResults`, and so are the limits with few
    events of a cause or few clusters. A ``transform`` applies to one minus the incidence.
    """

    def __init__(self, record: OutcomeFit, curves_of: Callable[[OutcomeFit, str], Curves]) -> None:
        super().__init__(record)
        check_arm_names(record.sample.levels)
        self._curves_of = curves_of
        self.any_event = Reader(record, curves_of(record, record.cov_type))
        self._readers: dict[int, Reader] = {}

    def with_labels(self, labels: Labels) -> Self:
        results = super().with_labels(labels)
        results.any_event, results._readers = replace(self.any_event, record=results.record), {}
        return results

    def _headline(self) -> tuple[str, pd.DataFrame]:
        whens, tables = zip(
            *(self.reader(x).headline(of_risk=True) for x in self.causes), strict=True
        )
        table = pd.concat(tables, keys=self.causes, names=["cause", "arm"])
        return f"Cumulative incidence at {whens[0]}, with 95% intervals", table

    @property
    def causes(self) -> list[Hashable]:
        """The values of the status that are events."""
        return list(self._sample.causes)

    def cause_label(self, cause: Hashable) -> Hashable:
        """Return the name that tables give a cause.

        :meta private:
        """
        return self.causes[self._sample.cause_code(cause) - 1]

    def reader(self, cause: Hashable) -> Reader:
        # Its curves are one minus the incidence.
        if (code := self._sample.cause_code(cause)) not in self._readers:
            record = replace(self.record, risk=of_cause(self._risk, self._sample.had(code)))
            curves_for, shared = functools.partial(self._curves_of, record), self.any_event.curves
            if isinstance(shared, KaplanMeierCurves):
                self._readers[code] = Reader(record, shared.of_table(record.risk), curves_for)
            else:
                self._readers[code] = Reader(record, curves_for(self.cov_type), curves_for)
        return self._readers[code]

    def _readers_of(self, cause: Hashable) -> dict[Hashable, Reader]:
        """Return the reader of one cause, or by default those of all, by their labels."""
        causes = self.causes if cause is None else [self.cause_label(cause)]
        return {each: self.reader(each) for each in causes}

    def incidence(
        self,
        times: ArrayLike | None = None,
        cause: Hashable = None,
        transform: str = "loglog",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the probability of having had a cause by `times`; by default, of every cause."""
        tables = {
            x: one.table(times, transform, alpha) for x, one in self._readers_of(cause).items()
        }
        return inference.flipped(by_cause(tables))

    def survival(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of no event of any cause by `times`."""
        return self.any_event.table(times, transform, alpha)

    def contrast(
        self,
        times: ArrayLike,
        cause: Hashable = None,
        kind: str = "risk_difference",
        alpha: float = 0.05,
        *,
        pairs: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Compare the incidence of one cause, by ``"risk_difference"`` or ``"risk_ratio"``."""
        choose("kind", kind, ("risk_difference", "risk_ratio"))
        chosen = Pairs.of(self._sample, pairs, simultaneous)
        table = effects.contrasts(self.reader(cause).read(times), kind, chosen, alpha)
        return table.rename_axis(columns=f"cause {self.cause_label(cause)}")

    def time_lost(
        self,
        horizon: Any,
        cause: Hashable = None,
        alpha: float = 0.05,
        *,
        pairs: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the mean time lost to one cause by `horizon`, with its difference and ratio.

        It is the area under the cause's curve, and the table is shaped like that of ``rmst``.
        """
        chosen, readings = (
            Pairs.of(self._sample, pairs, simultaneous),
            self.reader(cause).up_to(horizon),
        )
        table = effects.restricted_means(readings, chosen, alpha, lost=True)
        return table.rename_axis(columns=f"cause {self.cause_label(cause)}")

    def confidence_band(
        self,
        times: ArrayLike | None = None,
        cause: Hashable = None,
        transform: str = "loglog",
        alpha: float = 0.05,
        *,
        reps: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Return limits for one cause that hold at all times, for each arm and their difference."""
        band = self.reader(cause).band(times, transform, alpha, reps, rng)
        table = by_cause({self.cause_label(cause): band})
        return inference.flipped(table, table["arm"].isin(self._sample.levels).to_numpy(float))

    def gray_test(self, cause: Hashable = None) -> ChiSquaredTest:
        """Test that the arms' incidence of one cause is equal at all times.

        This is Gray's score, weighted, over the fit's own variance of it. The score has no
        variance of Greenwood's form, so ``"survival_robust"`` stands in for those.
        """
        reader, name = self.reader(cause), f"Gray's test of the cause {self.cause_label(cause)}"
        cov_type = "survival_robust" if self.cov_type in GREENWOOD_TYPES else self.cov_type
        return equality.throughout(reader.record, reader.curves, name, cov_type)

    def wald_test(self, times: ArrayLike, cause: Hashable = None) -> ChiSquaredTest:
        """Test that the arms have equal incidence of one cause at all of `times`."""
        reader, what = self.reader(cause), f"incidence of the cause {self.cause_label(cause)}"
        return equality.at_times(reader.at(reader.times(times)), what)

    def compare_variances(self, times: ArrayLike, cause: Hashable = None) -> pd.DataFrame:
        """Return standard errors of one cause's incidence, with a column for each variance."""
        return self.reader(cause).variances(
            times, f"se of incidence, cause {self.cause_label(cause)}"
        )

    def influence(self, times: ArrayLike, cause: Hashable = None) -> pd.DataFrame:
        """Return each subject's influence on one cause's incidence, for each arm and time."""
        self._require_influence()
        return -self.reader(cause).influence(times)

    def e_value(
        self, times: ArrayLike, cause: Hashable = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away."""
        return inference.keyed_e_values(self.contrast(times, cause, "risk_ratio", alpha))

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """Count those ``at_risk`` at each time and the ``events`` of any cause, also weighted."""
        return self.any_event.at_risk(times)

    def bootstrap(
        self,
        reps: int,
        *,
        times: ArrayLike | None = None,
        cause: Hashable = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample subjects or clusters `reps` times, and refit every model on each.

        It gives each arm's incidence of one cause and their ``"difference"`` at `times`, and
        ``table(scale="ratio")`` the risk ratio.
        """
        times, spared, events = self.reader(cause).to_resample(times)
        estimate = pd.Series(_incidence(self.reader(cause), times), spared.index)
        values = functools.partial(
            _replicate, self.record.refit, self._sample.cause_code(cause), times
        )
        runs, scales = (reps, rng, n_jobs, progress), incidence_scales(Pairs.of(self._sample))
        return bootstrap(self.record.origin, estimate, values, runs, scales, events)

    def _events(self) -> Iterator[tuple[str, float]]:
        last = np.array([len(self._risk.times)])
        for cause in self.causes:
            for arm, own in enumerate(self.reader(cause).record.risk.arms):
                label = f"{self._sample.label(arm)} (cause {cause})"
                yield label, float(effective_events(own, last)[0])

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fit, with each cause's incidence and its difference at a few `times`."""
        sample, level = self._sample, confidence(alpha)
        times = self.any_event.for_report(times).times
        arms = f"{'each arm' if sample.n_arms > 2 else sample.label(1)} less {sample.label(0)}"
        counts = {
            str(cause): [np.count_nonzero(sample.had(code)[arm.rows]) for arm in self._risk.arms]
            for code, cause in enumerate(self.causes, 1)
        }
        tables = {"Events by cause": pd.DataFrame(counts, self._arms.rename(sample.arms_heading))}
        for cause in self.causes:
            readings = self.reader(cause).at(times)
            own = inference.flipped(readings.table(alpha, "loglog"))
            difference = effects.contrasts(readings, "risk_difference", Pairs.of(sample), alpha)
            tables[f"Incidence of the cause {cause}, with {level} intervals"] = self._by_arm(own)
            tables[f"Risk difference for the cause {cause}, {arms}"] = self._by_arm(difference)
            tables |= self.reader(cause).side_by_side(readings, f"the cause {cause}")
        return self._summary("Cumulative incidence", "events before censoring", tables, [])

    def plot(
        self,
        cause: Hashable = None,
        *,
        interval: str | None = "pointwise",
        at_risk: bool | str = True,
        censor_marks: bool = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the incidence of one cause, by default of all, on `ax`, and return it."""
        return plots.curves(
            self._readers_of(cause), "risk", interval, at_risk, censor_marks, alpha, ax
        )

    def plot_difference(
        self,
        cause: Hashable = None,
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw each arm's incidence of one cause less the reference's on `ax`, and return it."""
        of = f" for the cause {self.cause_label(cause)}"
        return plots.difference(self.reader(cause), "risk", interval, alpha, ax, of)


def by_cause(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Join the causes' tables, with the causes nested in the arms."""
    joined, sizes = pd.concat(tables.values(), ignore_index=True), list(map(len, tables.values()))
    joined.insert(1, "cause", pd.Index(list(tables), tupleize_cols=False).repeat(sizes))
    order = np.argsort(pd.factorize(joined["arm"])[0], kind="stable")
    return joined if len(tables) == 1 else joined.take(order).reset_index(drop=True)


def _incidence(reader: Reader, times: Floats) -> Floats:
    values = -reader.point_estimates(times)
    values[: reader.curves.n_arms * len(times)] += 1
    return values


def _replicate(
    refit: Callable[[Sample], CumulativeIncidenceResults], code: int, times: Floats, sample: Sample
) -> Floats:
    return _incidence(refit(sample).reader(sample.causes[code - 1]), times)
