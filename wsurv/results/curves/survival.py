"""The results of a model of survival curves."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Floats, Seed
from wsurv.core.options import choose, count, fraction, seed_of
from wsurv.core.sample import Sample
from wsurv.estimators.curves import bands
from wsurv.estimators.curves.base import ColumnCurves, Curves, InfluenceCurves
from wsurv.exceptions import DataError, EstimationError
from wsurv.inputs.times import read_length, read_times
from wsurv.reporting.summary import Summary
from wsurv.results.curves import effects, equality, plots
from wsurv.results.curves.outcome_models import outcome_model
from wsurv.results.curves.readings import Readings, by_arm, numbers_at_risk, report_times
from wsurv.results.diagnostics.censoring import CensoringTest, censoring_test
from wsurv.results.intervals import inference
from wsurv.results.intervals.bootstrap import BootstrapResults, bootstrap
from wsurv.results.intervals.bootstrap_scales import curve_scales
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.outcome import OutcomeResults
from wsurv.results.record import OutcomeFit

_BY_PERIOD = ("hazard_ratio", "cumulative_hazard_ratio")
CONTRASTS = ("survival_difference", "risk_difference", "risk_ratio", *_BY_PERIOD)


class SurvivalCurvesResults(OutcomeResults):
    """Each arm's survival curve in the target population, and the effects that follow.

    Notes
    -----
    A curve is carried forward from an arm's last event to the end of its follow-up. Past that
    it is NaN, with a warning, unless it has reached 0. Contrasts are of treated against control.
    With several arms they are of each arm against the reference, and have a column ``arm``.
    A ratio has its ``se`` on the log scale. Every ``alpha`` is the level of the intervals: 0.05
    gives 95%. With under 20 effective events in an arm, or few clusters, limits and p-values
    allow for that, and no longer follow from ``se`` alone.
    """

    def __init__(
        self,
        record: OutcomeFit,
        curves: Curves,
        curves_for: Callable[[str], Curves] | None = None,
        *,
        on_demand: bool = False,
    ) -> None:
        super().__init__(record)
        for level in set(self._sample.levels) & {"difference", "ratio"}:
            raise DataError(f"The arm {level!r} would be taken for that contrast. Rename it.")
        self._curves = curves
        # Gives the same curves under another variance, where there is another.
        self._curves_for = curves_for
        # Whether each new time costs a cross-validated lasso.
        self._on_demand = on_demand

    def _times(self, times: ArrayLike, name: str = "times") -> Floats:
        return read_times(times, name, self._sample.time_unit is not None)

    def _read(self, times: ArrayLike | None) -> Readings:
        """Read the curves at the user's times, or silently at every event time."""
        if times is None:
            grid = self._risk.times if self._risk.times.size else np.zeros(1)
            return Readings(self.record, self._curves, grid)
        return Readings(self.record, self._curves, self._times(times)).warn_past_follow_up()

    def _read_from_start(self) -> Readings:
        """Read the curves at time 0, where they have limits too, and at every event time."""
        times = self._risk.times
        return Readings(self.record, self._curves, np.append(0.0, times[times > 0]))

    def survival(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of surviving past `times`, the reference arm's rows first.

        Parameters
        ----------
        times : array_like, optional
            The default is every event time of any arm, within the arm's follow-up.
        transform : {"loglog", "log", "plain"}
            The scale of the interval. ``"log"`` is R's default and ``"plain"`` the paper's.
            Before an arm's third event, and once its curve is 0, its limits are of a binomial
            kind instead. They also replace plain limits that rest on few events.
        alpha : float
        """
        choose("transform", transform, inference.TRANSFORMS)
        readings = self._read(times)
        table = readings.table(alpha, transform)
        readings.warn_irregular()
        if times is None:
            return table[readings.observed.ravel()].reset_index(drop=True)
        return table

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
            ``"survival_difference"``, ``"risk_difference"`` or ``"risk_ratio"`` at each time, or
            a ratio for each period, given survival to its ``start``. Each time then ends a
            period, and the first period starts with follow-up. ``"cumulative_hazard_ratio"`` is
            the ratio of the increases in ``-log(survival)``, which equals a constant hazard
            ratio. ``"hazard_ratio"`` is the ratio of the risks within the period. That is nearer
            to 1, and you are warned where the two differ much.
        alpha : float
        pairs : "all" or list of (arm, reference), optional
            The arms to compare. The default is every other arm against the reference.
        simultaneous : bool
            Whether the limits and p-values hold for all the pairs at once, at each time.
        """
        choose("kind", kind, CONTRASTS)
        chosen = Pairs.of(self._sample, pairs, simultaneous)
        tabulate = effects.period_ratios if kind in _BY_PERIOD else effects.contrasts
        return tabulate(self._read(times).warn_irregular(), kind, chosen, alpha)

    def compare_variances(self, times: ArrayLike) -> pd.DataFrame:
        """Return standard errors of survival, with a column for each variance that applies.

        ``attrs["assumes"]`` of the table says in a line what each variance assumes.
        """
        times, columns = self._read(times).times, {}
        for cov_type in self._assumptions:
            curves = self._curves
            if self._curves_for is not None and cov_type != self.cov_type:
                curves = self._curves_for(cov_type)
            columns[cov_type] = Readings(self.record, curves, times).se.ravel()
        table = pd.DataFrame(columns, self._arm_by_time(times))
        table.columns.name = "se of survival"
        table.attrs["assumes"] = self._assumptions
        return table

    def _arm_by_time(self, times: Floats, *more: str) -> pd.MultiIndex:
        arms = pd.Index([*self._sample.levels, *more], tupleize_cols=False)
        return pd.MultiIndex.from_product([arms, times], names=["arm", "time"])

    def influence(self, times: ArrayLike) -> pd.DataFrame:
        """Return each subject's influence on survival, with a column for each arm and time.

        ``se**2 == sum(influence**2) / nobs**2``. With clusters, sum within each cluster first.
        """
        self._require_influence()
        assert isinstance(self._curves, InfluenceCurves)
        readings = self._read(times)
        values = np.hstack(
            [self._curves.influence(a, *readings.selector()) for a in range(self._curves.n_arms)]
        )
        values = np.where(readings.followed.ravel(), self.nobs * values, np.nan)
        return pd.DataFrame(values, self._sample.index, self._arm_by_time(readings.times))

    def wald_test(self, times: ArrayLike) -> ChiSquaredTest:
        """Test that the arms have equal survival at all of `times`.

        With few events up to a time or between two, the p-values of `contrast` at the times
        are combined by Simes's rule instead.
        """
        readings = Readings(self.record, self._curves, self._times(times))
        return equality.at_times(readings)

    def logrank_test(self, kind: str = "score") -> ChiSquaredTest:
        """Test that the arms' curves are all equal.

        Parameters
        ----------
        kind : {"score", "xie_liu"}
            ``"score"`` is the weighted log-rank score over the fit's own variance of it.
            ``"xie_liu"`` is for teaching: its variance holds only if survival does not depend
            on covariates. Without weights it is the classical log-rank test.
        """
        choose("kind", kind, ("score", "xie_liu"))
        if kind == "xie_liu":
            return equality.xie_liu(self.record, self._curves)
        name = "Log-rank test of equal curves"
        return equality.throughout(self.record, self._curves, name, self.cov_type)

    def censoring_test(self, terms: Any = None) -> CensoringTest:
        """Test in each arm whether censoring depends on covariates. Print it for what follows.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `balance`. The default is the confounders and any ``censoring=`` terms, or
            after a lasso the terms that it selected.

        Notes
        -----
        This is the score test of zero slopes in a logistic model of the hazard of censoring,
        with an intercept for each time. It uses no inverse-probability weights. Its variance
        is a sandwich with sampling weights, clusters, rare terms or under 20 censorings a term.
        An arm needs 10 censorings before the end of its follow-up, and 5 for each term.
        """
        return censoring_test(self._sample, self.method, self.record.lassos, terms)

    def rmst(
        self, horizon: Any, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return each arm's mean survival time up to `horizon`, their difference and ratio.

        `pairs` and `simultaneous` are as in `contrast`.
        """
        end = read_length(horizon, "horizon", self._sample.time_unit is not None)
        chosen = Pairs.of(self._sample, pairs, simultaneous)
        return effects.restricted_means(self._read(end), chosen, alpha)

    def quantile(
        self, q: ArrayLike = 0.5, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the time by which a share `q` of each arm has had the event.

        The interval inverts the pointwise intervals of `survival`, and ``se`` is the standard
        error that its length implies. A value is NaN where the curve does not fall that far.
        """
        shares = np.array([fraction("q", share) for share in np.atleast_1d(q).tolist()])
        readings = self._read_from_start()
        critical = [
            inference.critical_value(alpha, self.record.references.of(arm))
            for arm in range(len(self._sample.levels))
        ]
        tables = {
            level: effects.quantiles(readings, arm, shares, critical[arm], transform)
            for arm, level in enumerate(self._sample.levels)
        }
        return by_arm(tables, q=shares)

    def confidence_band(
        self,
        times: ArrayLike | None = None,
        transform: str = "loglog",
        alpha: float = 0.05,
        *,
        reps: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Return limits that hold at all times at once, for each arm and their ``"difference"``.

        With several arms, each difference from the reference is named like ``"B - A"``.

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
            Draws of Gaussian multipliers.
        rng : int or Generator
        """
        if times is None:
            times = self._risk.times[bands.stable_steps(self._risk) - 1]
            if not times.size:
                raise EstimationError(
                    f"At no time has every arm had {bands.LEAST_COUNT} events with as many "
                    "subjects left, so a band is unreliable. Use pointwise intervals or pass times."
                )
        generator, reps = np.random.default_rng(seed_of(rng)), count("reps", reps, 100)
        readings = self._read(times).warn_irregular()
        return effects.confidence_bands(readings, transform, alpha, reps, generator)

    def e_value(self, times: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away.

        ``e_value_limit`` is for the limit of the interval that is nearest to 1.
        """
        ratios = self.contrast(times, "risk_ratio", alpha)
        return pd.concat([ratios.loc[:, :"time"], inference.e_values(ratios)], axis=1)

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """Count the subjects ``at_risk`` at each time, the ``events`` so far, and the weight."""
        return numbers_at_risk(self._sample, self._risk, self._times(times))

    def outcome_model(self, arm: Hashable, time: float) -> Any:
        """Return one arm's calibrated regression of imputed survival at `time`.

        Returns
        -------
        statsmodels GLMResults or RegularizationResults
            The latter for a lasso. The standard errors are sandwich estimates that take the
            weights and the imputed outcome as given.
        """
        readings = Readings(self.record, self._curves, self._times(time, "time"))
        return outcome_model(self.record, readings, arm)

    def linear_fallbacks(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """List the logistic outcome models that had no fit and were replaced by linear ones."""
        return self._fallbacks(self._curves.series, self._read(times).steps)

    def bootstrap(
        self,
        reps: int,
        *,
        times: ArrayLike | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Resample subjects or clusters `reps` times, and refit every model on each.

        It gives each arm's survival and their ``"difference"`` at `times`, by default those of
        the summary. ``table(scale="risk")`` gives risks and the risk difference instead, and
        ``scale="ratio"`` the risk ratio. The result depends on `rng` but not on `n_jobs` or the
        joblib backend.
        """
        readings = self._read(report_times(self._risk) if times is None else times)
        # At time 0 there is nothing to estimate.
        times, steps = readings.times, readings.steps[readings.position]
        events = self._effective_events(steps[times > 0]).min(axis=1, initial=np.inf)
        pairs = Pairs.of(self._sample)
        estimate = pd.Series(
            self._point_estimates(times), self._arm_by_time(times, *pairs.names("difference"))
        )
        values = functools.partial(_replicate, self.record.refit, times)
        runs = reps, rng, n_jobs, progress
        return bootstrap(self._sample, estimate, values, runs, curve_scales(pairs), events)

    def _point_estimates(self, times: Floats) -> Floats:
        survival = Readings(self.record, self._curves, times).estimate
        return np.concatenate([*survival, *(survival[1:] - survival[0])])

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fit, with survival, its difference and the variances at a few `times`."""
        readings = self._read(report_times(self._risk) if times is None else times)
        sample, pairs = self._sample, Pairs.of(self._sample)
        difference = effects.contrasts(readings, "survival_difference", pairs, alpha)
        arms = f"{'each arm' if pairs.keys else sample.label(1)} less {sample.label(0)}"
        level = f"{100 * (1 - alpha):g}%"
        tables = {
            f"Survival, with {level} log-log intervals": self._by_arm(
                readings.table(alpha, "loglog")
            ),
            f"Survival difference, {arms}": self._by_arm(difference),
        }
        followed = readings.times[readings.followed.all(axis=0)]
        if len(self._assumptions) > 1 and followed.size:
            variances = self.compare_variances(followed.max()).droplevel("time").T
            variances.columns = [self._sample.label(arm) for arm in range(sample.n_arms)]
            caption = f"Standard errors of survival at {followed.max():g} side by side"
            tables[caption] = variances.assign(assumes=pd.Series(self._assumptions))
        notes = []
        if isinstance(self._curves, ColumnCurves):
            checked = readings if self._on_demand else self._read(None)
            notes += checked.irregularities()
            notes += self._fallback_notes(self._fallbacks(self._curves.series, checked.steps))
        return self._summary("Survival curves", "events before censoring", tables, notes)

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
        """Draw the curves on `ax`, and return it.

        Parameters
        ----------
        kind : {"survival", "risk"}
        interval : {"pointwise", "band", None}
            ``"band"`` is `confidence_band` with its defaults.
        at_risk : {True, False, "weighted"}
            The table under the curves: raw counts, none, or sums of weights.
        censor_marks : bool
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        return plots.curves(
            self._read_from_start(),
            self.confidence_band,
            kind,
            interval,
            at_risk,
            censor_marks,
            alpha,
            ax,
        )

    def plot_difference(
        self,
        kind: str = "survival",
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw each arm less the reference on `ax`, and return it. See `plot` for options."""
        return plots.difference(
            self._read_from_start(), self.confidence_band, kind, interval, alpha, ax
        )


def _replicate(
    refit: Callable[[Sample], SurvivalCurvesResults], times: Floats, sample: Sample
) -> Floats:
    return refit(sample)._point_estimates(times)
