"""The results of a hazard ratio model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Seed
from wsurv.core.sample import Sample
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries
from wsurv.estimators.hazard_ratio.estimates import Theta
from wsurv.exceptions import DataError, EstimationError
from wsurv.reporting import figures
from wsurv.reporting.summary import Summary
from wsurv.results.diagnostics import proportional_hazards
from wsurv.results.intervals import inference
from wsurv.results.intervals.bootstrap import BootstrapResults, bootstrap
from wsurv.results.intervals.bootstrap_scales import THETA_SCALES
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.intervals.references import References
from wsurv.results.intervals.thetas import Thetas
from wsurv.results.labels import arm_style
from wsurv.results.outcome import OutcomeResults
from wsurv.results.record import OutcomeFit
from wsurv.results.wording import ANSWERS, confidence

# Below this risk by the end of follow-up, a hazard ratio stands in for a risk ratio.
_RARE = 0.15


class HazardRatioResults(OutcomeResults):
    """The log hazard ratio theta of treated against control, with its inference.

    With several arms there is a theta for each arm against the reference, from one Cox model.

    Notes
    -----
    theta solves the weighted Breslow-Peto equation. If the ratio of the arms' hazard
    probabilities is constant, it is the log of that ratio. Otherwise it is an average over
    follow-up, which depends on the censoring as well.

    With under 20 effective events in an arm, or few clusters, limits and p-values allow for that,
    and no longer follow from `bse` alone. If an arm has no events, theta is infinite and has one
    finite limit.
    """

    def __init__(
        self, record: OutcomeFit, theta: Theta, series: Sequence[AugmentedSeries] = ()
    ) -> None:
        super().__init__(record)
        self._series = tuple(series)
        self.thetas = Thetas(theta, record.risk, record.cov_type, record.references)

    @property
    def _pairs(self) -> Pairs:
        return Pairs.of(self._sample)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        table = self.hazard_ratio()[["estimate", "lower", "upper", "pvalue"]]
        return f"Hazard ratio for {self._sample.outcome_name}, with its 95% interval", table

    def _by_effect(self, values: Floats) -> pd.Series:
        return pd.Series(values, self.model.exog_names)

    def _table(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame(self.thetas.columns(self._pairs, alpha), self.model.exog_names)

    @property
    def params(self) -> pd.Series:
        """theta, the log hazard ratio."""
        return self._by_effect(self.thetas.estimate(self._pairs.codes))

    @property
    def bse(self) -> pd.Series:
        """The standard error of theta."""
        return self._by_effect(self.thetas.se(self._pairs.codes))

    @property
    def tvalues(self) -> pd.Series:
        """theta over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of theta = 0."""
        return self._table(0.05)["pvalue"].rename(None)

    @property
    def influence(self) -> pd.Series | pd.DataFrame:
        """Each subject's influence on theta: ``bse**2 == sum(influence**2) / nobs**2``.

        With clusters, sum the values within each cluster before squaring. With several arms
        there is a column for each entry of `params`.
        """
        self._require_influence()
        values = self.nobs * self.thetas.influence(self._pairs.codes)
        if self._pairs.keys:
            return pd.DataFrame(values, self._sample.index, self.model.exog_names)
        return pd.Series(values[:, 0], self._sample.index, name="influence")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the interval of the log hazard ratio, in columns 0 and 1 as in statsmodels."""
        return self._table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`."""
        names = self.model.exog_names
        return pd.DataFrame(self.thetas.covariance(self._pairs.codes), names, names)

    def hazard_ratio(
        self, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return ``exp(theta)`` with its interval and p-value; ``se`` is on the log scale.

        Parameters
        ----------
        alpha : float
        pairs : "all" or list of (arm, reference), optional
            The arms to compare. The default is every other arm against the reference.
        simultaneous : bool
            Whether the limits and p-values hold for all the pairs at once.
        """
        chosen = Pairs.of(self._sample, pairs, simultaneous)
        columns = inference.exponentiated(self.thetas.columns(chosen, alpha))
        index = chosen.names("ratio") if chosen.chosen else self.model.exog_names
        return pd.DataFrame({**chosen.keys, **columns}, index)

    def wald_test(self, value: Any = 0) -> ChiSquaredTest:
        """Test that theta, the log hazard ratio, equals `value`.

        With several arms this tests all of `params` at once, and `value` may have one for each.
        """
        values, size = np.atleast_1d(value), len(self._pairs.codes)
        numeric = values.dtype.kind in "biuf" and values.shape in ((1,), (size,))
        if not numeric or not np.isfinite(values).all():
            each = f", or {size} of them" * (size > 1)
            raise DataError(f"value={value!r} must be a finite number{each}, on the log scale.")
        name = f"test of theta = {', '.join(f'{float(x):g}' for x in values)}"
        name += " for all arms" * (size > 1)
        return self.thetas.test(np.broadcast_to(values.astype(float), size), name)

    def proportional_hazards_test(self, transform: str = "km") -> ChiSquaredTest:
        """Test that the hazard ratio is constant, against a trend over time.

        Parameters
        ----------
        transform : {"km", "identity", "log"}
            The scale of time on which the log hazard ratio would be a line. ``"km"``, the share of
            all arms that has had the event, keeps a few late events from deciding the test.

        Notes
        -----
        This is the score test of R's ``cox.zph``, with the fit's weights and its own variance.
        With several arms it covers all of them. It can miss a ratio that rises and falls again:
        see `plot_hazard_ratio`. If it rejects, theta is an average over follow-up.
        """
        return proportional_hazards.proportional_hazards_test(self.record, transform)

    def plot_hazard_ratio(
        self, alpha: float = 0.05, *, span: float | None = None, ax: Any = None
    ) -> Any:
        """Draw the log hazard ratio over time, beside theta, on `ax`, and return it.

        Parameters
        ----------
        alpha : float
            The level of the pointwise intervals, which use the fit's own variance.
        span : float, optional
            The share of all events that each point is smoothed over. The default is 0.4, or more
            if events are few. The line has a gap where an arm has under 5 effective events.
        ax : matplotlib.axes.Axes, optional
        """
        theta = self.thetas.estimate(self._pairs.codes)
        return proportional_hazards.plot_over_time(self.record, theta, span, alpha, ax)

    def compare_variances(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return theta, the log hazard ratio, under each variance, and what that ``assumes``."""
        assumes, size, parts = self._assumptions, len(self._pairs.codes), []
        for cov_type in assumes:
            references = References(self._sample, self._weighting, cov_type)
            thetas = replace(self.thetas, cov_type=cov_type, references=references)
            parts.append(thetas.columns(self._pairs, alpha))
        table = inference.stacked(parts, {"cov_type": list(assumes)}, {}).set_index("cov_type")
        for name, arms in self._pairs.keys.items():
            table.insert(0, name, arms * len(assumes))
        table["assumes"] = np.repeat(list(assumes.values()), size)
        return table.rename_axis(columns=inference.LOG_HAZARD_RATIO)

    def e_value(self, alpha: float = 0.05, *, rare: bool | None = None) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain the hazard ratio away.

        Parameters
        ----------
        alpha : float
            ``e_value_limit`` is for the limit of this interval that is nearest to 1.
        rare : bool, optional
            A rare outcome's hazard ratio is read as a risk ratio. Otherwise it is converted by
            ``(1 - 0.5**sqrt(HR)) / (1 - 0.5**sqrt(1 / HR))`` (VanderWeele and Ding). By default
            the outcome is rare if every arm's risk stays below 15%.
        """
        return hazard_e_values(self.hazard_ratio(alpha), [self.record], rare)

    def linear_fallbacks(self) -> pd.DataFrame:
        """List the logistic outcome models that had no fit and were replaced by linear ones."""
        return self._fallbacks(self._series, np.arange(self._risk.last_shared_step + 1))

    def bootstrap(
        self, reps: int, *, rng: Seed = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> BootstrapResults:
        """Resample subjects or clusters `reps` times, and refit every model on each.

        It gives the log hazard ratio, and ``table(scale="ratio")`` the hazard ratio. The result
        depends on `rng` but not on `n_jobs` or the joblib backend.
        """
        if not np.isfinite(self.params).all():
            raise EstimationError(
                "An arm has no events, and so has none in any resample. Use hazard_ratio()."
            )
        events = self._effective_events(np.array([self._risk.last_shared_step]))[:, 0]
        theta, runs = functools.partial(_theta, self.record.refit), (reps, rng, n_jobs, progress)
        return bootstrap(self.record.origin, self.params, theta, runs, THETA_SCALES, events)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit, with theta, the hazard ratio and the variances side by side."""
        table = self._table(alpha)
        limits = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        names = {"estimate": "coef", "se": "std err", "z": "z", "pvalue": "P>|z|", **limits}
        theta = table.assign(z=self.tvalues)[list(names)].rename(columns=names)
        ratio = inference.exponentiated(table)[["estimate", *limits]]
        codes = self._pairs.codes
        test = "few-event" if any(self.thetas.counts(pair) for pair in codes) else "Wald"
        theta["z"] = np.sign(self.params) * self.thetas.z(codes)
        tables = {
            f"Log hazard ratio (theta), with the {test} test of theta = 0": theta,
            "Hazard ratio": ratio.rename(columns={"estimate": "exp(coef)", **limits}),
        }
        if len(self._assumptions) > 1:
            variances = self.compare_variances(alpha)
            if self._pairs.keys:
                variances = variances.set_index("arm", append=True)
            variances = variances[["se", "pvalue", "assumes"]]
            tables["Variances of theta side by side"] = variances.rename(columns=names)
        notes = self._fallback_notes(self.linear_fallbacks())
        if self._pairs.keys:
            notes.insert(0, f"{self.wald_test()}.")
        title, sample = "Hazard ratio", self._sample
        if sample.hazard is not None and sample.of_cause is not None:
            kind = sample.hazard.replace("_", "-").capitalize()
            title = f"{kind} hazard ratio of the cause {sample.causes[sample.of_cause - 1]}"
            notes.insert(0, ANSWERS[sample.hazard])
        return self._summary(title, "Breslow", tables, notes)

    def plot_variances(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw the hazard ratio's interval under each variance on `ax`, and return it."""
        return plot_hazard_ratios(self.compare_variances(alpha), self._sample, alpha, ax)


def hazard_e_values(
    table: pd.DataFrame, records: Sequence[OutcomeFit], rare: bool | None
) -> pd.DataFrame:
    if rare is None:
        rare = all(1 - arm.survival[-1] < _RARE for x in records for arm in x.risk.arms)
    ratios = table[["estimate", "lower", "upper"]]
    if not rare:
        ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
    return inference.e_values(ratios).assign(rare=bool(rare))


def plot_hazard_ratios(thetas: pd.DataFrame, sample: Sample, alpha: float, ax: Any) -> Any:
    label = f"Hazard ratio ({confidence(alpha)} interval)"
    ratios = inference.exponentiated(thetas)
    arms = arm_style(sample)
    return figures.forest(ratios, value_label=label, log=True, reference=1.0, ax=ax, **arms)


def _theta(refit: Callable[[Sample], HazardRatioResults], sample: Sample) -> Floats:
    theta = refit(sample).thetas.estimate(Pairs.of(sample).codes)
    if not np.isfinite(theta).all():
        raise EstimationError("An arm has no events, so the hazard ratio is not finite.")
    return theta
