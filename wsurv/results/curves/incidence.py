"""The results of a model of cumulative incidence."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Seed
from wsurv.core.options import suggests_keywords
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.quantities import RISK, SURVIVAL, TIME_LOST
from wsurv.inference.record import OutcomeFit
from wsurv.rendering.summary import Summary
from wsurv.results import plots
from wsurv.results.bootstrap import BootstrapResults
from wsurv.results.curves.base import CurveResults


class CumulativeIncidenceResults(CurveResults):
    """Each arm's risk of every cause in the target population, and the effects that follow.

    Notes
    -----
    ``cause`` is a value of the status. Where a method is of one cause, the default is the cause
    1, or the only one. Options are as in `SurvivalCurvesResults`, and so are the limits with few
    events of a cause or few clusters. A ``transform`` applies to one minus the incidence.
    """

    def _headline(self) -> tuple[str, pd.DataFrame]:
        whens, tables = zip(*(self._at_the_end(RISK, x) for x in self._codes(None)), strict=True)
        table = pd.concat(tables, keys=self.causes, names=["cause", "arm"])
        return f"Cumulative incidence at {whens[0]}, with 95% intervals", table

    @property
    def causes(self) -> list[Hashable]:
        """The values of the status that are events."""
        return list(self._sample.causes)

    def _code(self, cause: Hashable) -> int:
        return self._sample.cause_code(cause)

    def _codes(self, cause: Hashable) -> list[int]:
        """Return the code of one cause, or by default those of all."""
        return list(range(1, len(self.causes) + 1)) if cause is None else [self._code(cause)]

    def _name(self, cause: Hashable) -> str:
        return f"cause {self._sample.cause_label(self._code(cause))}"

    def _by_cause(self, tables: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
        """Join the causes' tables, with the causes nested in the arms."""
        joined = pd.concat(tables.values(), ignore_index=True)
        causes = pd.Index([self.causes[code - 1] for code in tables], tupleize_cols=False)
        joined.insert(1, "cause", causes.repeat(list(map(len, tables.values()))))
        order = np.argsort(pd.factorize(joined["arm"])[0], kind="stable")
        return joined if len(tables) == 1 else joined.take(order).reset_index(drop=True)

    def incidence(
        self,
        times: ArrayLike | None = None,
        cause: Hashable = None,
        transform: str = "loglog",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the probability of having had a cause by `times`.

        Parameters
        ----------
        times : array_like, optional
            The default is every event time, within the arm's follow-up.
        cause : a value of the status, optional
            The default is every cause.
        transform : {"loglog", "log", "plain"}
            The scale of the interval, for one minus the incidence.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``arm``, ``cause``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        codes = self._codes(cause)
        return self._by_cause({x: self._curve(RISK, times, x, transform, alpha) for x in codes})

    def survival(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of no event of any cause by `times`.

        Parameters
        ----------
        times, transform, alpha
            As in `incidence`.

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return self._curve(SURVIVAL, times, None, transform, alpha)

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
        """Compare the arms in the incidence of one cause.

        Parameters
        ----------
        times : array_like
        cause : a value of the status, optional
        kind : {"risk_difference", "risk_ratio", "time_lost_difference", "time_lost_ratio"}
            For the last two, each time is a horizon as in `time_lost`.
        alpha : float
            0.05 gives 95% intervals.
        pairs : "all" or list of (arm, reference), optional
            The arms to compare. The default is every other arm against the reference.
        simultaneous : bool
            Whether the limits and p-values hold for all the pairs at once, at each time.

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, under a heading
            that names the cause. Several arms add ``arm``, and `pairs` also ``reference``.
        """
        chosen = self._pairs(pairs, simultaneous)
        table = self._contrast(times, self._code(cause), kind, alpha, chosen)
        return table.rename_axis(columns=self._name(cause))

    def time_lost(
        self,
        horizon: Any,
        cause: Hashable = None,
        alpha: float = 0.05,
        *,
        pairs: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the mean time lost to one cause by `horizon`: the area under its curve.

        Parameters
        ----------
        horizon : float
        cause, alpha, pairs, simultaneous
            As in `contrast`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, indexed by the arms,
            ``"difference"`` and ``"ratio"``. Several arms add ``arm``, `pairs` also ``reference``.
        """
        chosen = self._pairs(pairs, simultaneous)
        table = self._mean_time(TIME_LOST, horizon, self._code(cause), alpha, chosen)
        return table.rename_axis(columns=self._name(cause))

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
        """Return limits for one cause that hold at all times, for each arm and their difference.

        Parameters
        ----------
        times : array_like, optional
            As in `SurvivalCurvesResults.confidence_band`.
        cause : a value of the status, optional
        transform, alpha, reps, rng
            As in `SurvivalCurvesResults.confidence_band`.

        Returns
        -------
        DataFrame
            The columns of `incidence`. ``arm`` also names the differences.
        """
        code = self._code(cause)
        table = self._by_cause({code: self._band(times, code, transform, alpha, reps, rng)})
        return wald.flipped(table, table["arm"].isin(self._sample.levels).to_numpy(float))

    def gray_test(self, cause: Hashable = None) -> ChiSquaredTest:
        """Test that the arms' incidence of one cause is equal at all times.

        Parameters
        ----------
        cause : a value of the status, optional

        Returns
        -------
        ChiSquaredTest

        Notes
        -----
        This is Gray's score, weighted, over the fit's own variance of it. Under ``"model_based"``
        or ``"survival_naive"``, which do not exist for this score, it uses ``"survival_robust"``.
        """
        return self._logrank(self._code(cause), f"Gray's test of the {self._name(cause)}")

    def logrank_table(
        self, cause: Hashable = None, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return `gray_test`, the log-rank test of cumulative incidence, for each pair of arms.

        Parameters
        ----------
        cause, pairs
            As in `contrast`.
        simultaneous : bool
            Whether the p-values allow for the number of pairs, by Sidak's rule.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, the chi-squared ``statistic``, ``df`` and ``pvalue``.
        """
        table = self._logrank_table(self._code(cause), self._pairs(pairs, simultaneous))
        return table.rename_axis(columns=self._name(cause))

    def wald_test(self, times: ArrayLike, cause: Hashable = None) -> ChiSquaredTest:
        """Test that the arms have equal incidence of one cause at all of `times`.

        Parameters
        ----------
        times, cause
            As in `contrast`.

        Returns
        -------
        ChiSquaredTest
        """
        return self._wald_test(times, self._code(cause), f"incidence of the {self._name(cause)}")

    def compare_variances(self, times: ArrayLike, cause: Hashable = None) -> pd.DataFrame:
        """Return the standard errors of one cause's incidence under each variance.

        Parameters
        ----------
        times, cause
            As in `contrast`.

        Returns
        -------
        DataFrame
            A row for each ``arm`` and ``time``, and a column for each ``cov_type``.
        """
        heading = f"se of incidence, {self._name(cause)}"
        return self._variances(self._times(times), self._code(cause), heading)

    def influence(self, times: ArrayLike, cause: Hashable = None) -> pd.DataFrame:
        """Return each subject's influence on one cause's incidence.

        Parameters
        ----------
        times, cause
            As in `contrast`.

        Returns
        -------
        DataFrame
            As in `SurvivalCurvesResults.influence`.
        """
        return self._influence(RISK, times, self._code(cause))

    def e_value(
        self, times: ArrayLike, cause: Hashable = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away.

        Parameters
        ----------
        times, cause, alpha
            As in `contrast`.

        Returns
        -------
        DataFrame
            ``time``, the ``risk_ratio``, its ``e_value``, and ``e_value_limit`` for the limit of
            the interval that is nearest to 1. Several arms add ``arm``.
        """
        return wald.keyed_e_values(self.contrast(times, cause, "risk_ratio", alpha))

    def at_risk(self, times: ArrayLike, cause: Hashable = None) -> pd.DataFrame:
        """Count the subjects at risk at each time, and the events so far.

        Parameters
        ----------
        times : array_like
        cause : a value of the status, optional
            The events to count. The default is those of any cause.

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``at_risk``, ``events``, and the sums of weights
            ``weighted_at_risk`` and ``weighted_events``. In a target trial these count copies, and
            ``people_at_risk`` and ``people_with_event`` count the people behind them.
        """
        return self._at_risk(times, None if cause is None else self._code(cause))

    @suggests_keywords
    def bootstrap(
        self,
        reps: int,
        *,
        times: ArrayLike | None = None,
        cause: Hashable = None,
        kind: str | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample subjects or clusters, and refit every model on each resample.

        Parameters
        ----------
        reps, times
            As in `SurvivalCurvesResults.bootstrap`.
        cause : a value of the status, optional
        kind : str, optional
            What to resample, as in `contrast`. The default is the incidence.
        rng, n_jobs, progress
            As in `SurvivalCurvesResults.bootstrap`.

        Returns
        -------
        BootstrapResults
            Of each arm's incidence of the cause and their ``"difference"``.
            ``table(scale="ratio")`` gives the risk ratio.
        """
        runs = reps, rng, n_jobs, progress
        return self._bootstrap({"cumulative incidence": RISK}, times, self._code(cause), kind, runs)

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fit, with each cause's incidence and its difference.

        Parameters
        ----------
        times : array_like, optional
            The default is a few round times.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Summary
        """
        read, causes = self.read_times(times), dict(enumerate(map(str, self.causes), 1))
        counts = {name: lambda x, code=code: _events(x, code) for code, name in causes.items()}
        tables = {"Events by cause": self._counts(counts)}
        for code, name in causes.items():
            tables |= self._summary_tables(
                RISK, read, code, alpha, f"Incidence of the cause {name}"
            )
        if len(self.records) > 1:
            # Programs read these tables by position, and pooled summaries start with the incidence.
            tables["Events by cause"] = tables.pop("Events by cause")
        return self._summary("Cumulative incidence", "events before censoring", tables, [])

    def plot(
        self,
        cause: Hashable = None,
        *,
        interval: str | None = "pointwise",
        at_risk: bool | str = True,
        censor_marks: bool = False,
        alpha: float = 0.05,
        until: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the incidence of one cause, or by default of all.

        Parameters
        ----------
        cause : a value of the status, optional
        interval, at_risk, censor_marks, alpha, until, ax
            As in `SurvivalCurvesResults.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        codes = self._codes(cause)
        return plots.curves(self, RISK, codes, interval, at_risk, censor_marks, alpha, ax, until)

    def plot_difference(
        self,
        cause: Hashable = None,
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        until: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw each arm's incidence of one cause less that of the reference.

        Parameters
        ----------
        cause : a value of the status, optional
        interval, alpha, until, ax
            As in `SurvivalCurvesResults.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.difference(self, RISK, self._code(cause), interval, alpha, ax, until)


def _events(record: OutcomeFit, cause: int) -> list[int]:
    had = record.sample.had(cause)
    return [int(had[arm.subjects].sum()) for arm in record.risk.arms]
