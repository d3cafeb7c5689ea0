"""The results of a hazard ratio model."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Seed
from wsurv.core.sample import Sample
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries
from wsurv.estimators.hazard_ratio.estimates import Theta
from wsurv.estimators.hazard_ratio.rate_ratio import RateRatio, theta_scarcity
from wsurv.exceptions import DataError, EstimationError
from wsurv.reporting import figures
from wsurv.reporting.summary import Summary
from wsurv.results.intervals import inference
from wsurv.results.intervals.bootstrap import BootstrapResults, bootstrap
from wsurv.results.intervals.bootstrap_scales import THETA_SCALES
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.references import References
from wsurv.results.outcome import OutcomeResults
from wsurv.results.record import OutcomeFit

# Below this risk by the end of follow-up, a hazard ratio stands in for a risk ratio.
_RARE = 0.15


class HazardRatioResults(OutcomeResults):
    """The log hazard ratio theta of treated against control, with its inference.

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
        self._theta, self._series = theta, tuple(series)
        self._se = float(np.sqrt(theta.variance(self.cov_type)))

    def _labelled(self, value: float) -> pd.Series:
        return pd.Series([value], self.model.exog_names)

    @functools.cached_property
    def _scarcity(self) -> float:
        return theta_scarcity(self._risk)

    def _few_events(self, se: float) -> RateRatio:
        return RateRatio.of(self._risk, self._theta.estimate, se, self._scarcity)

    def _row(self, se: float, references: References, alpha: float) -> pd.DataFrame:
        estimate, reference = self._theta.estimate, references.of(1, 0)
        critical = inference.critical_value(alpha, reference)
        row = inference.wald_table(np.array([estimate]), np.array([se]), critical)
        z = estimate / se if se > 0 else np.nan
        if self._scarcity:
            counts = self._few_events(se)
            row, z = (
                row.assign(lower=counts.lower(critical), upper=counts.upper(critical)),
                counts.z(),
            )
        return row.assign(pvalue=float(reference.pvalue(z)))

    def theta_table(self, alpha: float) -> pd.DataFrame:
        return self._row(self._se, self.record.references, alpha).set_axis(self.model.exog_names)

    @property
    def params(self) -> pd.Series:
        """theta, the log hazard ratio."""
        return self._labelled(self._theta.estimate)

    @property
    def bse(self) -> pd.Series:
        """The standard error of theta."""
        return self._labelled(self._se)

    @property
    def tvalues(self) -> pd.Series:
        """theta over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of theta = 0."""
        return self.theta_table(0.05)["pvalue"].rename(None)

    @property
    def influence(self) -> pd.Series:
        """Each subject's influence on theta: ``bse**2 == sum(influence**2) / nobs**2``.

        With clusters, sum the values within each cluster before squaring.
        """
        self._require_influence()
        values = self.nobs * self._theta.influence(self.cov_type)
        return pd.Series(values, self._sample.index, name="influence")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the interval of the log hazard ratio, in columns 0 and 1 as in statsmodels."""
        return self.theta_table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the variance of theta as a one-by-one matrix."""
        return pd.DataFrame([[self._se**2]], self.model.exog_names, self.model.exog_names)

    def hazard_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``exp(theta)`` with its interval and p-value; ``se`` is on the log scale."""
        return inference.exponentiated(self.theta_table(alpha))

    def wald_test(self, value: float = 0) -> ChiSquaredTest:
        """Test that theta, the log hazard ratio, equals `value`."""
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise DataError(f"value={value!r} must be a finite number, on the log scale.")
        name, reference = f"test of theta = {value:g}", self.record.references.of(1, 0)
        if self._scarcity:
            z = self._few_events(self._se).z(float(value))
            return inference.referred(f"Few-event {name}", z**2, 1, reference)
        gap = self._theta.estimate - float(value)
        return inference.chi_squared(f"Wald {name}", gap, self._se**2, reference)

    def compare_variances(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return theta, the log hazard ratio, under each variance, and what that ``assumes``."""
        assumes = self._assumptions
        table = pd.concat(
            self._row(
                float(np.sqrt(self._theta.variance(cov_type))),
                References(self._sample, self._weighting, cov_type),
                alpha,
            )
            for cov_type in assumes
        )
        index = pd.Index(list(assumes), name="cov_type")
        table = table.assign(assumes=list(assumes.values())).set_axis(index)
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
            the outcome is rare if both arms' risk stays below 15%.
        """
        if rare is None:
            rare = all(1 - arm.survival[-1] < _RARE for arm in self._risk.arms)
        ratios = self.hazard_ratio(alpha)[["estimate", "lower", "upper"]]
        if not rare:
            ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
        return inference.e_values(ratios).assign(rare=bool(rare))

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
        if np.isinf(self._theta.estimate):
            raise EstimationError(
                "An arm has no events, and so has none in any resample. Use hazard_ratio()."
            )
        events = self._effective_events(np.array([self._risk.last_shared_step]))[:, 0]
        theta, runs = functools.partial(_theta, self.record.refit), (reps, rng, n_jobs, progress)
        return bootstrap(self._sample, self.params, theta, runs, THETA_SCALES, events)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit, with theta, the hazard ratio and the variances side by side."""
        table = self.theta_table(alpha)
        limits = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        names = {"estimate": "coef", "se": "std err", "z": "z", "pvalue": "P>|z|", **limits}
        theta = table.assign(z=self.tvalues)[list(names)].rename(columns=names)
        ratio = inference.exponentiated(table)[["estimate", *limits]]
        test = "few-event" if self._scarcity else "Wald"
        if self._scarcity:
            theta["z"] = np.sign(self._theta.estimate) * self._few_events(self._se).z()
        tables = {
            f"Log hazard ratio (theta), with the {test} test of theta = 0": theta,
            "Hazard ratio": ratio.rename(columns={"estimate": "exp(coef)", **limits}),
        }
        if len(self._assumptions) > 1:
            variances = self.compare_variances(alpha)[["se", "pvalue", "assumes"]]
            tables["Variances of theta side by side"] = variances.rename(columns=names)
        notes = self._fallback_notes(self.linear_fallbacks())
        return self._summary("Hazard ratio", "Breslow", tables, notes)

    def plot_variances(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw the hazard ratio's interval under each variance on `ax`, and return it."""
        return plot_hazard_ratios(self.compare_variances(alpha), alpha, ax)


def plot_hazard_ratios(thetas: pd.DataFrame, alpha: float, ax: Any) -> Any:
    label = f"Hazard ratio ({100 * (1 - alpha):g}% interval)"
    ratios = inference.exponentiated(thetas)
    return figures.forest(ratios, value_label=label, log=True, reference=1.0, ax=ax)


def _theta(refit: Callable[[Sample], HazardRatioResults], sample: Sample) -> Floats:
    theta = refit(sample)._theta.estimate
    if np.isinf(theta):
        raise EstimationError("An arm has no events, so the hazard ratio is not finite.")
    return np.array([theta])
