"""The results of a model of survival curves."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Floats, Seed
from wsurv.core.notes import Note
from wsurv.core.options import choose, fraction, suggests_keywords
from wsurv.estimators.curves.base import ColumnCurves
from wsurv.inference.curves import at_times, equality
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.pooling import joint_tests
from wsurv.inference.quantities import RESTRICTED_MEAN, RISK, SURVIVAL, Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.rendering.summary import Summary
from wsurv.results import plots
from wsurv.results.bootstrap import BootstrapResults
from wsurv.results.curves.base import CurveResults
from wsurv.results.curves.outcome_models import outcome_model
from wsurv.results.outcome import fallback_notes

_KINDS = {"survival": SURVIVAL, "risk": RISK}


class SurvivalCurvesResults(CurveResults):
    """Each arm's survival curve in the target population, and the effects that follow.

    Notes
    -----
    A curve is carried forward from an arm's last event to the end of its follow-up. Past that
    it is NaN, with a warning, unless it has reached 0. Contrasts are of treated against control.
    With several arms they are of each arm against the reference, and have a column ``arm``.
    A ratio has its ``se`` on the log scale. With under 20 effective events in an arm, or few
    clusters, limits and p-values allow for that, and no longer follow from ``se`` alone.
    """

    def _headline(self) -> tuple[str, pd.DataFrame]:
        if _on_demand(self.records[0]):
            return "Each time takes lassos of its own: ask for survival(times).", pd.DataFrame()
        when, table = self._at_the_end(SURVIVAL, None)
        return f"Survival at {when}, with 95% intervals", table

    def survival(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of surviving past `times`.

        Parameters
        ----------
        times : array_like, optional
            The default is every event time of any arm, within the arm's follow-up.
        transform : {"loglog", "log", "plain"}
            The scale of the interval. ``"log"`` is R's default and ``"plain"`` the paper's.
            Before an arm's third event, and once its curve is 0, its limits are of a binomial
            kind instead. They also replace plain limits that rest on few events.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, with the reference
            arm's rows first.

        Examples
        --------
        >>> import wsurv
        >>> curves = wsurv.SurvivalCurves.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... ).fit()
        >>> curves.survival(120).round(3)
           arm   time  estimate     se  lower  upper
        0    0  120.0     0.803  0.011  0.779  0.824
        1    1  120.0     0.811  0.016  0.777  0.841
        """
        return self._curve(SURVIVAL, times, None, transform, alpha)

    def risk(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of the event by `times`: one minus `survival`.

        Parameters
        ----------
        times, transform, alpha
            As in `survival`.

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return self._curve(RISK, times, None, transform, alpha)

    def contrast(
        self,
        times: ArrayLike,
        kind: str = "survival_difference",
        alpha: float = 0.05,
        *,
        pairs: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Compare the arms at `times`, by default in survival: treated less control.

        Parameters
        ----------
        times : array_like
        kind : str
            ``"survival_difference"``, ``"risk_difference"`` or ``"risk_ratio"`` at each time.

            ``"rmst_difference"`` or ``"rmst_ratio"`` compares the mean survival time up to each
            time, as `rmst` does. ``"time_lost_difference"`` or ``"time_lost_ratio"`` compares the
            rest of that period, which is the mean time lost to the event.

            Two kinds give a ratio for each period, given survival to its ``start``. Each time then
            ends a period, and the first period starts with follow-up. ``"cumulative_hazard_ratio"``
            is the ratio of the increases in ``-log(survival)``, which equals a constant hazard
            ratio. ``"hazard_ratio"`` is the ratio of the risks within the period. That is nearer
            to 1, and you are warned where the two differ much.
        alpha : float
            0.05 gives 95% intervals.
        pairs : "all" or list of (arm, reference), optional
            The arms to compare. The default is every other arm against the reference.
        simultaneous : bool
            Whether the limits and p-values hold for all the pairs at once, at each time.

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``. Several arms add
            ``arm``, `pairs` adds ``arm`` and ``reference``, and periods add ``start``.

        Examples
        --------
        >>> import wsurv
        >>> curves = wsurv.SurvivalCurves.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... ).fit()
        >>> curves.contrast(120, "risk_ratio").round(2)
            time  estimate   se  lower  upper  pvalue
        0  120.0      0.96  0.1   0.79   1.16    0.66
        """
        return self._contrast(times, None, kind, alpha, self._pairs(pairs, simultaneous))

    def compare_variances(self, times: ArrayLike) -> pd.DataFrame:
        """Return the standard errors of survival under each variance that applies.

        Parameters
        ----------
        times : array_like

        Returns
        -------
        DataFrame
            A row for each ``arm`` and ``time``, and a column for each ``cov_type``. Its
            ``attrs["assumes"]`` says in a line what each variance assumes.
        """
        return self._variances(self._times(times), None, "se of survival")

    def influence(self, times: ArrayLike) -> pd.DataFrame:
        """Return each subject's influence on survival.

        Parameters
        ----------
        times : array_like

        Returns
        -------
        DataFrame
            A row for each subject, and a column for each ``arm`` and ``time``, such that
            ``se**2 == sum(influence**2) / nobs**2``. With clusters, sum within each one first,
            and with strata centre those sums within each stratum. A target trial has a row for
            each person, which sums their copies.
        """
        return self._influence(SURVIVAL, times, None)

    def wald_test(self, times: ArrayLike) -> ChiSquaredTest:
        """Test that the arms have equal survival at all of `times`.

        Parameters
        ----------
        times : array_like

        Returns
        -------
        ChiSquaredTest
            It allows for few events up to a time or between two.
        """
        return self._wald_test(times, None, "survival")

    def logrank_test(self, kind: str = "score") -> ChiSquaredTest:
        """Test that the arms' curves are all equal.

        Parameters
        ----------
        kind : {"score", "xie_liu"}
            ``"score"`` is the weighted log-rank score over the fit's own variance of it.
            ``"xie_liu"`` is for teaching: its variance holds only if survival does not depend
            on covariates. Without weights it is the classical log-rank test.

        Returns
        -------
        ChiSquaredTest
        """
        if choose("kind", kind, ("score", "xie_liu")) == "xie_liu":
            return joint_tests.of_tests(self._each(lambda x: equality.xie_liu(x, x.curves())))
        return self._logrank(None, "Log-rank test of equal curves")

    def logrank_table(self, *, pairs: Any = None, simultaneous: bool = False) -> pd.DataFrame:
        """Return the test of `logrank_test` for each pair of arms.

        Parameters
        ----------
        pairs : "all" or list of (arm, reference), optional
            The default is every other arm against the reference.
        simultaneous : bool
            Whether the p-values allow for the number of pairs, by Sidak's rule.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, the chi-squared ``statistic``, ``df`` and ``pvalue``.
        """
        return self._logrank_table(None, self._pairs(pairs, simultaneous))

    def rmst(
        self, horizon: Any, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return each arm's mean survival time up to `horizon`, their difference and ratio.

        Parameters
        ----------
        horizon : float
            Time counts from 0, or from the model's ``start``.
        alpha, pairs, simultaneous
            As in `contrast`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, indexed by the arms,
            ``"difference"`` and ``"ratio"``. Several arms add ``arm``, `pairs` also ``reference``.

        Examples
        --------
        >>> import wsurv
        >>> curves = wsurv.SurvivalCurves.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... ).fit()
        >>> curves.rmst(120).round(2)
                    estimate    se   lower   upper  pvalue
        0             108.85  0.78  107.31  110.39     NaN
        1             108.12  1.14  105.88  110.35     NaN
        difference     -0.73  1.32   -3.31    1.85    0.58
        ratio           0.99  0.01    0.97    1.02    0.58
        """
        chosen = self._pairs(pairs, simultaneous)
        return self._mean_time(RESTRICTED_MEAN, horizon, None, alpha, chosen)

    def quantile(
        self, q: ArrayLike = 0.5, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the time by which a share `q` of each arm has had the event.

        Parameters
        ----------
        q : float or array_like
            The default gives the median survival time.
        transform, alpha
            As in `survival`, whose pointwise limits are inverted.

        Returns
        -------
        DataFrame
            ``arm``, ``q``, ``estimate``, ``se``, ``lower`` and ``upper``. A value is NaN where
            the curve does not fall that far. ``se`` is what the length of the interval implies.
        """
        shares = np.array([fraction("q", share) for share in np.atleast_1d(q).tolist()])
        choose("transform", transform, wald.TRANSFORMS)
        table = self.steps_of(Quantity(SURVIVAL, transform=transform), alpha, at_times.IRREGULAR)
        levels, parts, correction = self._sample.levels, [], self.records[0].cluster_correction
        self._warn(correction.wide_limits(zip(range(len(levels)))))
        for arm, end in enumerate(at_times.follow_up_ends(self.records)):
            curve = table[table["arm"].isin([levels[arm]])]
            times, *lines = curve[["time", "estimate", "lower", "upper"]].to_numpy(float).T
            estimate, lower, upper = (
                np.array([at_times.crossing(times, line, 1 - x, end) for x in shares])
                for line in lines
            )
            se = (upper - lower) / (2 * correction.of(arm).critical(alpha))
            parts.append({"estimate": estimate, "se": se, "lower": lower, "upper": upper})
        return wald.stacked(parts, {"arm": levels}, {"q": shares})

    def confidence_band(
        self,
        times: ArrayLike | None = None,
        transform: str = "loglog",
        alpha: float = 0.05,
        *,
        reps: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Return limits that hold at all times at once, for each arm and their difference.

        Parameters
        ----------
        times : array_like, optional
            The default is every event time at which each arm has had 10 events and has 10
            subjects left. Further out, the normal approximation is too poor for a band.
        transform : {"loglog", "log", "plain"}
            The scale of each arm's band. That of the difference is plain.
        alpha : float
            Each of the bands misses its curve somewhere with this probability.
        reps : int
            Gaussian draws of the curves' errors.
        rng : int or Generator

        Returns
        -------
        DataFrame
            The columns of `survival`. Beside the arms, ``arm`` holds ``"difference"``, or with
            several arms a name like ``"B - A"`` for each difference from the reference.
        """
        return self._band(times, None, transform, alpha, reps, rng)

    def e_value(self, times: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away.

        Parameters
        ----------
        times, alpha
            As in `contrast`.

        Returns
        -------
        DataFrame
            ``time``, the ``risk_ratio``, its ``e_value``, and ``e_value_limit`` for the limit of
            the interval that is nearest to 1. Several arms add ``arm``.
        """
        return wald.keyed_e_values(self.contrast(times, "risk_ratio", alpha))

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """Count the subjects at risk at each time, and the events so far.

        Parameters
        ----------
        times : array_like

        Returns
        -------
        DataFrame
            ``arm``, ``time``, ``at_risk``, ``events``, and the sums of weights
            ``weighted_at_risk`` and ``weighted_events``. In a target trial these count copies, and
            ``people_at_risk`` and ``people_with_event`` count the people behind them.
        """
        return self._at_risk(times, None)

    def outcome_model(self, arm: Hashable, time: float) -> Any:
        """Return one arm's calibrated regression of imputed survival at one time.

        Parameters
        ----------
        arm : a value of the treatment
        time : float

        Returns
        -------
        statsmodels GLMResults or RegularizationResults
            The latter for a lasso. The standard errors are sandwich estimates that take the
            weights and the imputed outcome as given.
        """
        at = CurvesAtTimes(self.record, self.read_times(time, "time"))
        return outcome_model(self.record, at, arm)

    def linear_fallbacks(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """List the logistic outcome models that had no fit and were replaced by linear ones.

        Parameters
        ----------
        times : array_like, optional
            The default is every event time.

        Returns
        -------
        DataFrame
            The ``model``, ``arm`` and ``time`` of each.
        """
        return self._fallbacks(CurvesAtTimes(self.record, self._times(times)).steps)

    @suggests_keywords
    def bootstrap(
        self,
        reps: int,
        *,
        times: ArrayLike | None = None,
        kind: str | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample subjects or clusters, and refit every model on each resample.

        Parameters
        ----------
        reps : int
            The number of resamples.
        times : array_like, optional
            The default is the times of the summary.
        kind : str, optional
            What to resample, such as ``"rmst_difference"``: any kind of `contrast` that is not by
            period. The default is survival and risk.
        rng : int or Generator
            The result depends on this, but not on `n_jobs` or the joblib backend.
        n_jobs : int, optional
            The number of workers, as in joblib.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        BootstrapResults
            Of each arm's survival and their ``"difference"``. ``table(scale="risk")`` gives risks
            and the risk difference instead, and ``scale="ratio"`` the risk ratio. With a `kind`,
            it is of each arm's value and their ``"difference"``, or of their ``"ratio"``.
        """
        return self._bootstrap(_KINDS, times, None, kind, (reps, rng, n_jobs, progress))

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fit, with survival, its difference and the variances side by side.

        Parameters
        ----------
        times : array_like, optional
            The default is a few round times.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Pooled results show the missing information in place of the variances.
        """
        read = self.read_times(times)
        tables = self._summary_tables(SURVIVAL, read, None, alpha, "Survival")
        notes = self.notes_of(lambda record: _augmentation_notes(record, read))
        return self._summary("Survival curves", "events before censoring", tables, notes)

    def plot(
        self,
        kind: str = "survival",
        *,
        interval: str | None = "pointwise",
        at_risk: bool | str = True,
        censor_marks: bool = False,
        alpha: float = 0.05,
        until: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the curves.

        Parameters
        ----------
        kind : {"survival", "risk"}
        interval : {"pointwise", "band", None}
            ``"band"`` is `confidence_band` with its defaults.
        at_risk : {True, False, "weighted"}
            The table under the curves: raw counts, none, or sums of weights.
        censor_marks : bool
            Whether to mark the times of censoring.
        alpha : float
            0.05 gives 95% intervals.
        until : float, optional
            Where the time axis ends. The default is the end of follow-up.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        measure = _KINDS[choose("kind", kind, _KINDS)]
        return plots.curves(
            self, measure, [None], interval, at_risk, censor_marks, alpha, ax, until
        )

    def plot_difference(
        self,
        kind: str = "survival",
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        until: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw each arm's curve less that of the reference.

        Parameters
        ----------
        kind, interval, alpha, until, ax
            As in `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        measure = _KINDS[choose("kind", kind, _KINDS)]
        return plots.difference(self, measure, None, interval, alpha, ax, until)


def _on_demand(record: OutcomeFit) -> bool:
    return record.fitted_curves is not None and record.fitted_curves.on_demand


def _augmentation_notes(record: OutcomeFit, times: Floats) -> Iterator[Note]:
    """Yield notes on augmented curves: at all event times, or at `times` if fitted on demand."""
    if isinstance(record.curves(), ColumnCurves):
        at = CurvesAtTimes(record, times if _on_demand(record) else at_times.event_times([record]))
        yield from at.irregularities()
        yield from fallback_notes(record, at.steps)
