"""Survival curves and cumulative incidence pooled over imputations."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv.core.options import choose, fraction
from wsurv.reporting.summary import Summary
from wsurv.results.curves import effects, plots
from wsurv.results.curves.incidence import CumulativeIncidenceResults, by_cause
from wsurv.results.curves.reader import headline_table
from wsurv.results.curves.readings import by_arm, report_times
from wsurv.results.curves.survival import CONTRASTS, SurvivalCurvesResults
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.pooled import joint, rubin
from wsurv.results.pooled.base import PooledOutcome, each, filled
from wsurv.results.pooled.reader import PooledReader
from wsurv.results.wording import confidence, when

Curves = TypeVar("Curves", SurvivalCurvesResults, CumulativeIncidenceResults)


class _PooledCurves(PooledOutcome[Curves]):
    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """Count the subjects ``at_risk`` at each time and the ``events`` so far, on average."""
        return self._mean(lambda fit: fit.at_risk(times))

    def _contrast(
        self, kind: str, alpha: float, pairs: Any, simultaneous: bool, **options: Any
    ) -> pd.DataFrame:
        return self._compared(
            lambda fit, level: fit.contrast(kind=kind, alpha=level, pairs=pairs, **options),
            rubin.ratios if kind.endswith("ratio") else rubin.plain,
            Pairs.of(self._cohort, pairs, simultaneous),
            alpha,
        )

    def _mean_times(
        self, question: Callable[[Curves, float], pd.DataFrame], pairs: Pairs, alpha: float
    ) -> pd.DataFrame:
        """Pool a table shaped like that of ``rmst``: the arms, their differences, their ratios."""
        asked: dict[tuple[int, float], pd.DataFrame] = {}

        def rows(start: int, stop: int) -> Callable[[Curves, float], pd.DataFrame]:
            def part(fit: Curves, level: float) -> pd.DataFrame:
                if (id(fit), level) not in asked:
                    asked[id(fit), level] = question(fit, level)
                return asked[id(fit), level].iloc[start:stop]

            return part

        arms, size = self._cohort.n_arms, len(pairs.codes)
        tables = each(self.fits, lambda fit: rows(0, arms)(fit, fraction("alpha", alpha)))
        own = rubin.plain(self._answers(tables, [[arm] for arm in range(arms)], alpha))
        # Pooling alone takes no limit of a time below 0.
        lowest = np.min([table["lower"] for table in tables], axis=0)
        own["lower"] = np.maximum(own["lower"], np.minimum(lowest, 0))
        differences = self._compared(rows(arms, arms + size), rubin.plain, pairs, alpha)
        ratios = self._compared(rows(arms + size, arms + 2 * size), rubin.ratios, pairs, alpha)
        return pd.concat([filled(tables[0], own), differences, ratios])

    def _information(self, **options: Any) -> pd.DataFrame:
        tables = each(self.fits, lambda fit: fit.contrast(kind="risk_difference", **options))
        answers = self._answers(tables, Pairs.of(self._cohort).codes, 0.05)
        return tables[0].loc[:, :"time"].assign(**rubin.information(answers))

    def _times(self, times: ArrayLike | None) -> Any:
        return report_times(self.fits[0].record) if times is None else times

    def _when(self, time: float) -> str:
        return when(time, self.fits[0].record.sample.unit)

    def _wald_test(
        self, reader: PooledReader, what: str, times: ArrayLike, contrast: Callable[..., Any]
    ) -> ChiSquaredTest:
        """Test equality at `times`. A single difference has the p-value of its contrast."""
        test = reader.test(times, what)
        if np.size(times) > 1 or self._cohort.n_arms > 2:
            return test
        return joint.of_one(test.name.rpartition(",")[0], contrast(times)["pvalue"].item())

    def _indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Index a tidy table for a summary."""
        table = table.rename(columns={"arm": self._cohort.arms_heading})
        return table.set_index(list(table.loc[:, :"time"])).rename_axis(columns=None)


class PooledSurvivalCurves(_PooledCurves[SurvivalCurvesResults]):
    """Each arm's survival curve, pooled over imputations. Options are as for one fit."""

    @property
    def _reader(self) -> PooledReader:
        return PooledReader([fit.reader for fit in self.fits])

    def _headline(self) -> tuple[str, pd.DataFrame]:
        time = self._times(None)[-1]
        table = headline_table(self._cohort, self.survival(time), self.contrast(time))
        return f"Survival at {self._when(time)}, with 95% intervals", table

    def survival(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return survival past `times`, pooled on the scale of `transform`."""
        return self._reader.table(times, transform, alpha)

    def risk(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return one minus `survival`, with its limits."""
        return inference.flipped(self.survival(times, transform, alpha))

    def contrast(
        self,
        times: ArrayLike,
        kind: str = "survival_difference",
        alpha: float = 0.05,
        *,
        pairs: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Compare the arms at `times`. Ratios are pooled on the log scale."""
        choose("kind", kind, CONTRASTS)
        return self._contrast(kind, alpha, pairs, simultaneous, times=times)

    def rmst(
        self, horizon: Any, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return each arm's mean survival time up to `horizon`, their difference and ratio."""
        chosen = Pairs.of(self._cohort, pairs, simultaneous)
        return self._mean_times(lambda x, level: x.rmst(horizon, level, pairs=pairs), chosen, alpha)

    def quantile(
        self, q: ArrayLike = 0.5, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return when the pooled curve and its limits first fall to ``1 - q``."""
        shares = np.array([fraction("q", share) for share in np.atleast_1d(q).tolist()])
        lines, record, tables = self._reader.lines(alpha, transform), self.fits[0].record, {}
        for arm, level in enumerate(record.sample.levels):
            curve = {name: x.to_numpy() for name, x in lines[lines["arm"] == level].items()}
            critical = inference.critical_value(alpha, record.references.of(arm))
            end = record.risk.arms[arm].end
            tables[level] = effects.crossings(curve["time"], curve, end, shares, critical)
        return by_arm(tables, q=shares)

    def wald_test(self, times: ArrayLike) -> ChiSquaredTest:
        """Test that the arms have equal survival at all of `times`."""
        return self._wald_test(self._reader, "survival", times, self.contrast)

    def logrank_test(self, kind: str = "score") -> ChiSquaredTest:
        """Test that the arms' curves are all equal, by combining the fits' tests."""
        return joint.of_tests(each(self.fits, lambda fit: fit.logrank_test(kind)))

    def compare_variances(self, times: ArrayLike) -> pd.DataFrame:
        """Return pooled standard errors of survival, with a column for each variance."""
        return self._reader.variances(times, "se of survival")

    def e_value(self, times: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away."""
        return inference.keyed_e_values(self.contrast(times, "risk_ratio", alpha))

    def missing_information(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return what the missing values cost the risk difference; see `PooledHazardRatio`."""
        return self._information(times=self._times(times))

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fits, with survival, its difference and the missing information."""
        times, level = self._times(times), confidence(alpha)
        tables = {
            f"Survival, with {level} log-log intervals": self.survival(times, alpha=alpha),
            f"Survival difference from {self._cohort.label(0)}": self.contrast(times, alpha=alpha),
            "Missing information on the difference": self.missing_information(times),
        }
        tables = {caption: self._indexed(table) for caption, table in tables.items()}
        return self._outcome_summary(self.fits[0].summary(), tables)

    def plot(
        self,
        kind: str = "survival",
        *,
        interval: str | None = "pointwise",
        at_risk: bool | str = True,
        censor_marks: bool = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the pooled curves on `ax`, and return it."""
        return plots.curves({None: self._reader}, kind, interval, at_risk, censor_marks, alpha, ax)

    def plot_difference(
        self,
        kind: str = "survival",
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw each arm less the reference on `ax`, and return it."""
        return plots.difference(self._reader, kind, interval, alpha, ax)


class PooledCumulativeIncidence(_PooledCurves[CumulativeIncidenceResults]):
    """Each arm's risk of every cause, pooled over imputations. Options are as for one fit."""

    @property
    def causes(self) -> list[Hashable]:
        """The values of the status that are events."""
        return self.fits[0].causes

    def _reader(self, cause: Hashable) -> PooledReader:
        return PooledReader([fit.reader(cause) for fit in self.fits])

    def _named(self, cause: Hashable) -> Hashable:
        return self.fits[0].cause_label(cause)

    def _readers(self, cause: Hashable) -> dict[Hashable, PooledReader]:
        return {
            x: self._reader(x) for x in (self.causes if cause is None else [self._named(cause)])
        }

    def _headline(self) -> tuple[str, pd.DataFrame]:
        time = self._times(None)[-1]
        parts = [
            headline_table(self._cohort, self.incidence(time, x), self.contrast(time, x))
            for x in self.causes
        ]
        table = pd.concat(parts, keys=self.causes, names=["cause", "arm"])
        return f"Cumulative incidence at {self._when(time)}, with 95% intervals", table

    def incidence(
        self,
        times: ArrayLike | None = None,
        cause: Hashable = None,
        transform: str = "loglog",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the probability of having had a cause by `times`; by default, of every cause."""
        tables = {x: one.table(times, transform, alpha) for x, one in self._readers(cause).items()}
        return inference.flipped(by_cause(tables))

    def survival(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of no event of any cause by `times`."""
        return PooledReader([fit.any_event for fit in self.fits]).table(times, transform, alpha)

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
        return self._contrast(kind, alpha, pairs, simultaneous, times=times, cause=cause)

    def time_lost(
        self,
        horizon: Any,
        cause: Hashable = None,
        alpha: float = 0.05,
        *,
        pairs: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the mean time lost to one cause by `horizon`, with its difference and ratio."""
        return self._mean_times(
            lambda fit, level: fit.time_lost(horizon, cause, level, pairs=pairs),
            Pairs.of(self._cohort, pairs, simultaneous),
            alpha,
        )

    def wald_test(self, times: ArrayLike, cause: Hashable = None) -> ChiSquaredTest:
        """Test that the arms have equal incidence of one cause at all of `times`."""
        reader, what = self._reader(cause), f"incidence of the cause {self._named(cause)}"
        return self._wald_test(reader, what, times, lambda at: self.contrast(at, cause))

    def gray_test(self, cause: Hashable = None) -> ChiSquaredTest:
        """Test that the arms' incidence of one cause is equal, by combining the fits' tests."""
        return joint.of_tests(each(self.fits, lambda fit: fit.gray_test(cause)))

    def compare_variances(self, times: ArrayLike, cause: Hashable = None) -> pd.DataFrame:
        """Return pooled standard errors of one cause's incidence under each variance."""
        return self._reader(cause).variances(times, f"se of incidence, cause {self._named(cause)}")

    def e_value(
        self, times: ArrayLike, cause: Hashable = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away."""
        return inference.keyed_e_values(self.contrast(times, cause, "risk_ratio", alpha))

    def missing_information(
        self, times: ArrayLike | None = None, cause: Hashable = None
    ) -> pd.DataFrame:
        """Return what the missing values cost one risk difference; see `PooledHazardRatio`."""
        return self._information(times=self._times(times), cause=cause)

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fits, with each cause's incidence, difference and missing information."""
        times, level = self._times(times), confidence(alpha)
        tables: dict[str, pd.DataFrame] = {}
        for cause in self.causes:
            incidence = self.incidence(times, cause, alpha=alpha).drop(columns="cause")
            tables |= {
                f"Incidence of the cause {cause}, with {level} intervals": incidence,
                f"Risk difference from {self._cohort.label(0)} for the cause {cause}": (
                    self.contrast(times, cause, alpha=alpha)
                ),
                f"Missing information on the difference for the cause {cause}": (
                    self.missing_information(times, cause)
                ),
            }
        tables = {caption: self._indexed(table) for caption, table in tables.items()}
        return self._outcome_summary(self.fits[0].summary(), tables)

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
        readers = self._readers(cause)
        return plots.curves(readers, "risk", interval, at_risk, censor_marks, alpha, ax)

    def plot_difference(
        self,
        cause: Hashable = None,
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw each arm's incidence of one cause less the reference's on `ax`, and return it."""
        of = f" for the cause {self._named(cause)}"
        return plots.difference(self._reader(cause), "risk", interval, alpha, ax, of)
