"""The results of a model of survival curves."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv._typing import Floats, Seed
from wsurv.core.labels import Labels
from wsurv.core.options import choose, fraction
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import ColumnCurves, Curves
from wsurv.reporting.summary import Summary
from wsurv.results.curves import effects, equality, plots
from wsurv.results.curves.outcome_models import outcome_model
from wsurv.results.curves.reader import Reader
from wsurv.results.curves.readings import by_arm
from wsurv.results.intervals import inference
from wsurv.results.intervals.bootstrap import BootstrapResults, bootstrap
from wsurv.results.intervals.bootstrap_scales import curve_scales
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import Pairs, check_arm_names
from wsurv.results.outcome import OutcomeResults
from wsurv.results.record import OutcomeFit
from wsurv.results.wording import confidence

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
        check_arm_names(record.sample.levels)
        self.reader, self._curves = Reader(record, curves, curves_for), curves
        # Whether each new time costs a cross-validated lasso.
        self._on_demand = on_demand

    def with_labels(self, labels: Labels) -> Self:
        results = super().with_labels(labels)
        results.reader = replace(self.reader, record=results.record)
        return results

    def _headline(self) -> tuple[str, pd.DataFrame]:
        if self._on_demand:
            return "Each time takes lassos of its own: ask for survival(times).", pd.DataFrame()
        when, table = self.reader.headline(of_risk=False)
        return f"Survival at {when}, with 95% intervals", table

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
        return self.reader.table(times, transform, alpha)

    def risk(
        self, times: ArrayLike | None = None, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of the event by `times`: one minus `survival`, with its limits."""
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
        return tabulate(self.reader.read(times).warn_irregular(), kind, chosen, alpha)

    def compare_variances(self, times: ArrayLike) -> pd.DataFrame:
        """Return standard errors of survival, with a column for each variance that applies.

        ``attrs["assumes"]`` of the table says in a line what each variance assumes.
        """
        return self.reader.variances(times, "se of survival")

    def influence(self, times: ArrayLike) -> pd.DataFrame:
        """Return each subject's influence on survival, with a column for each arm and time.

        ``se**2 == sum(influence**2) / nobs**2``. With clusters, sum within each cluster first.
        """
        self._require_influence()
        return self.reader.influence(times)

    def wald_test(self, times: ArrayLike) -> ChiSquaredTest:
        """Test that the arms have equal survival at all of `times`.

        With few events up to a time or between two, the p-values of `contrast` at the times
        are combined by Simes's rule instead.
        """
        readings = self.reader.at(self.reader.times(times))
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

    def rmst(
        self, horizon: Any, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return each arm's mean survival time up to `horizon`, their difference and ratio.

        `pairs` and `simultaneous` are as in `contrast`. Time counts from 0, or from ``start``.
        """
        chosen = Pairs.of(self._sample, pairs, simultaneous)
        return effects.restricted_means(self.reader.up_to(horizon), chosen, alpha)

    def quantile(
        self, q: ArrayLike = 0.5, transform: str = "loglog", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the time by which a share `q` of each arm has had the event.

        The interval inverts the pointwise intervals of `survival`, and ``se`` is the standard
        error that its length implies. A value is NaN where the curve does not fall that far.
        """
        shares = np.array([fraction("q", share) for share in np.atleast_1d(q).tolist()])
        readings = self.reader.from_start()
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
            Gaussian draws of the curves' errors.
        rng : int or Generator
        """
        return self.reader.band(times, transform, alpha, reps, rng)

    def e_value(self, times: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain each risk ratio away.

        ``e_value_limit`` is for the limit of the interval that is nearest to 1.
        """
        return inference.keyed_e_values(self.contrast(times, "risk_ratio", alpha))

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """Count the subjects ``at_risk`` at each time and the ``events`` so far, also weighted."""
        return self.reader.at_risk(times)

    def outcome_model(self, arm: Hashable, time: float) -> Any:
        """Return one arm's calibrated regression of imputed survival at `time`.

        Returns
        -------
        statsmodels GLMResults or RegularizationResults
            The latter for a lasso. The standard errors are sandwich estimates that take the
            weights and the imputed outcome as given.
        """
        readings = self.reader.at(self.reader.times(time, "time"))
        return outcome_model(self.record, readings, arm)

    def linear_fallbacks(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """List the logistic outcome models that had no fit and were replaced by linear ones."""
        return self._fallbacks(self._curves.series, self.reader.read(times).steps)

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
        times, estimate, events = self.reader.to_resample(times)
        values = functools.partial(_replicate, self.record.refit, times)
        runs = reps, rng, n_jobs, progress
        return bootstrap(
            self.record.origin, estimate, values, runs, curve_scales(Pairs.of(self._sample)), events
        )

    def summary(self, times: ArrayLike | None = None, alpha: float = 0.05) -> Summary:
        """Describe the fit, with survival, its difference and the variances at a few `times`."""
        readings = self.reader.for_report(times)
        sample, pairs = self._sample, Pairs.of(self._sample)
        difference = effects.contrasts(readings, "survival_difference", pairs, alpha)
        arms = f"{'each arm' if pairs.keys else sample.label(1)} less {sample.label(0)}"
        level = confidence(alpha)
        tables = {
            f"Survival, with {level} log-log intervals": self._by_arm(
                readings.table(alpha, "loglog")
            ),
            f"Survival difference, {arms}": self._by_arm(difference),
        }
        tables |= self.reader.side_by_side(readings, "survival")
        notes = []
        if isinstance(self._curves, ColumnCurves):
            checked = readings if self._on_demand else self.reader.read(None)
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
        return plots.curves({None: self.reader}, kind, interval, at_risk, censor_marks, alpha, ax)

    def plot_difference(
        self,
        kind: str = "survival",
        *,
        interval: str | None = "pointwise",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw each arm less the reference on `ax`, and return it. See `plot` for options."""
        return plots.difference(self.reader, kind, interval, alpha, ax)


def _replicate(
    refit: Callable[[Sample], SurvivalCurvesResults], times: Floats, sample: Sample
) -> Floats:
    return refit(sample).reader.point_estimates(times)
