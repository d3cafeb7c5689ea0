"""Hazard ratios pooled over imputations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from wsurv.reporting.summary import Summary
from wsurv.results.hazard_ratio import HazardRatioResults, hazard_e_values, plot_hazard_ratios
from wsurv.results.intervals import inference
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.intervals.references import References
from wsurv.results.pooled import joint, rubin
from wsurv.results.pooled.base import PooledOutcome, are_wald, each, filled
from wsurv.results.pooled.rubin import Answers
from wsurv.results.wording import ANSWERS, confidence


class PooledHazardRatio(PooledOutcome[HazardRatioResults]):
    """The log hazard ratio theta, pooled over imputations. Options are as for one fit."""

    def _undefined(self) -> list[str]:
        infinite = sum(
            not np.isfinite(x.thetas.estimate(self._pairs.codes)).all() for x in self.fits
        )
        caution = (
            f"In {infinite} of {self.imputations} imputations an arm has no events, so its pooled "
            "hazard ratio has no standard error. Report the limits."
        )
        return [*super()._undefined(), *[caution] * bool(infinite)]

    @property
    def model(self) -> Any:
        """The model of the first imputation, which names the outcome and the effects."""
        return self.fits[0].model

    @property
    def _pairs(self) -> Pairs:
        return Pairs.of(self._cohort)

    def _thetas(self, alpha: float = 0.05) -> Answers:
        tables = [pd.DataFrame(fit.thetas.columns(self._pairs, alpha)) for fit in self.fits]
        return self._answers(tables, self._pairs.codes, alpha)

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        return pd.DataFrame(rubin.log_ratios(self._thetas(alpha)), self.model.exog_names)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        table = self.hazard_ratio()[["estimate", "lower", "upper", "pvalue"]]
        return f"Hazard ratio for {self.model.endog_names}, with its 95% interval", table

    @property
    def params(self) -> pd.Series:
        """theta, the mean of the fits' log hazard ratios."""
        return self._table()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard error of theta, from the variance within and between imputations."""
        return self._table()["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """theta over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of theta = 0."""
        return self._table()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the interval of the log hazard ratio, in columns 0 and 1 as in statsmodels."""
        return self._table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance matrix of `params`."""
        within = sum(fit.cov_params() for fit in self.fits) / self.imputations
        with np.errstate(invalid="ignore"):
            between = np.cov([fit.params for fit in self.fits], rowvar=False)
        return within + (1 + 1 / self.imputations) * between

    def hazard_ratio(
        self, alpha: float = 0.05, *, pairs: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return ``exp(theta)`` with its interval and p-value; ``se`` is on the log scale."""
        chosen = Pairs.of(self._cohort, pairs, simultaneous)
        return self._compared(
            lambda fit, level: fit.hazard_ratio(level, pairs=pairs), rubin.ratios, chosen, alpha
        )

    def wald_test(self, value: Any = 0) -> ChiSquaredTest:
        """Test that theta equals `value`; with several arms, all of `params` at once."""
        tests = each(self.fits, lambda fit: fit.wald_test(value))
        values = np.asarray(value, dtype=float)
        if len(self._pairs.codes) == 1:
            answers = self._thetas().moved(lambda theta: theta - values)
            answers.columns["pvalue"] = np.array([[test.pvalue] for test in tests])
            return joint.of_one(tests[0].name, answers.pvalue().item())
        if not are_wald(tests):
            return joint.of_tests(tests)
        return joint.of_estimates(
            tests[0].name,
            np.array([fit.params for fit in self.fits]) - values,
            np.array([fit.cov_params() for fit in self.fits]),
            [fit.record.references.overall for fit in self.fits],
        )

    def proportional_hazards_test(self, transform: str = "km") -> ChiSquaredTest:
        """Test that the hazard ratio is constant, by combining the fits' tests."""
        return joint.of_tests(each(self.fits, lambda fit: fit.proportional_hazards_test(transform)))

    def missing_information(self) -> pd.DataFrame:
        """Return what the missing values cost theta.

        Returns
        -------
        DataFrame
            The variance ``within`` and ``between`` imputations, Barnard and Rubin's ``df``, the
            fraction of missing information ``fmi``, and the estimate's Monte Carlo error
            ``mc_error``, which more imputations would remove.
        """
        return pd.DataFrame(rubin.information(self._thetas()), self.model.exog_names)

    def compare_variances(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return theta, pooled under each variance, and what that ``assumes``."""
        tables = each(self.fits, lambda fit: fit.compare_variances(alpha))
        references = [
            [
                References(record.sample, record.weighting, cov_type).of(*pair)
                for cov_type in record.cov_types
                for pair in self._pairs.codes
            ]
            for record in (fit.record for fit in self.fits)
        ]
        return filled(tables[0], rubin.log_ratios(Answers.of(tables, references, alpha)))

    def plot_variances(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw the hazard ratio's interval under each variance on `ax`, and return it."""
        sample = self.fits[0].record.sample
        return plot_hazard_ratios(self.compare_variances(alpha), sample, alpha, ax)

    def e_value(self, alpha: float = 0.05, *, rare: bool | None = None) -> pd.DataFrame:
        """Return how strong unmeasured confounding must be to explain the hazard ratio away."""
        return hazard_e_values(self.hazard_ratio(alpha), [x.record for x in self.fits], rare)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fits, with theta, the hazard ratio and the missing information."""
        table = self._table(alpha)
        tables = {
            "Log hazard ratio (theta)": table[["estimate", "se", "lower", "upper", "pvalue"]],
            "Hazard ratio": inference.exponentiated(table)[["estimate", "lower", "upper"]],
            "Missing information on theta": self.missing_information(),
        }
        notes = [f"{self.wald_test()}."] if self._pairs.keys else []
        if (hazard := self.fits[0].record.sample.hazard) is not None:
            notes.append(ANSWERS[hazard])
        notes.append(f"The intervals are {confidence(alpha)} intervals.")
        return self._outcome_summary(self.fits[0].summary(alpha), tables, notes)
