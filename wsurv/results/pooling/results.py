"""Pooled results: the results classes of one fit, without the members that cannot be pooled."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NoReturn

import pandas as pd
from numpy.typing import ArrayLike

from wsurv.core.notes import Note
from wsurv.exceptions import DataError
from wsurv.rendering.summary import Summary
from wsurv.results.base import WeightedResults
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.subgroups.results import SubgroupResults

# These describe the subjects or the fitted models of one data set, so pooled results refuse them.
_OF_ONE_FIT = (
    *("weights", "influence", "propensity", "terms", "regularization", "follow_up_models"),
    *("outcome_model", "linear_fallbacks", "bootstrap", "row_weights", "copies", "record"),
)
_INSTEAD = {
    "bootstrap": "The pooled intervals already allow for the weights and the imputation.",
    "fits": "Each imputation has its own, as in parts[0].fits.",
}


class NotPooledError(DataError, AttributeError):
    """One fit has this attribute, but the pooled results do not."""


def _refusal(name: str) -> Any:
    instead = _INSTEAD.get(name, f"Each imputation has its own, as in fits[0].{name}.")

    def refuse(_: object) -> NoReturn:
        message = f"{name} cannot be pooled over imputations. {instead}"
        raise NotPooledError(message).coded("not_pooled")

    return property(refuse, doc=f"Not pooled. {instead}\n\n:meta private:")


class PooledResults(WeightedResults[Any]):
    """One analysis of several imputed data sets. Counts and descriptions are means over them."""

    def __init_subclass__(cls, of_one_fit: Iterable[str] = ()) -> None:
        for name in (*_OF_ONE_FIT, *of_one_fit):
            if hasattr(cls, name):
                setattr(cls, name, _refusal(name))

    def __init__(
        self, fits: Sequence[Any], cautions: Iterable[Note] = (), incomplete: Any = None
    ) -> None:
        self.records = tuple(fit.record for fit in fits)
        self._given, self.cautions, self.incomplete = tuple(fits), tuple(cautions), incomplete

    @property
    def fits(self) -> tuple[Any, ...]:
        """The fit of each imputed data set, for what has no pooled form, such as ``weights``."""
        return tuple(
            fit if fit.record is record else fit.with_records([record])
            for fit, record in zip(self._given, self.records, strict=True)
        )

    @property
    def imputations(self) -> int:
        """The number of imputed data sets."""
        return len(self.records)


class PooledPropensityScore(
    PooledResults,
    PropensityScoreResults,
    of_one_fit=(
        *("glm_results", "params", "bse", "tvalues", "pvalues", "conf_int", "scores", "predict"),
        *("cov_type", "plot_overlap", "plot_scores"),
    ),
):
    """Propensity scores of several imputations, for their weights and balance."""

    def summary(self) -> Summary:
        """Describe the weights and the balance, on average."""
        tables = {
            "Weights, on average": self.weight_summary(),
            "Relative differences, on average (imbalanced: above 0.1)": self.balance_summary(),
        }
        facts = [("Method", self.method), *self._facts()]
        return self._summarize("Propensity score", facts, tables, [])


class PooledHazardRatio(PooledResults, HazardRatioResults):
    """The log hazard ratio theta, pooled over imputations by Rubin's rules."""

    def missing_information(self) -> pd.DataFrame:
        """Return what the missing values cost theta.

        Returns
        -------
        DataFrame
            The variance ``within`` and ``between`` imputations, Barnard and Rubin's ``df``, the
            fraction of missing information ``fmi``, and the estimate's Monte Carlo error
            ``mc_error``, which more imputations would remove.
        """
        return self._missing_information()


class PooledSurvivalCurves(PooledResults, SurvivalCurvesResults):
    """Each arm's survival curve, pooled over imputations by Rubin's rules."""

    def missing_information(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return what the missing values cost the risk difference.

        Parameters
        ----------
        times : array_like, optional
            The default is the times of the summary.

        Returns
        -------
        DataFrame
            By ``time``, the columns of `PooledHazardRatio.missing_information`.
        """
        return self._missing_information(times, None)


class PooledCumulativeIncidence(PooledResults, CumulativeIncidenceResults):
    """Each arm's risk of every cause, pooled over imputations by Rubin's rules."""

    def missing_information(
        self, times: ArrayLike | None = None, cause: Hashable = None
    ) -> pd.DataFrame:
        """Return what the missing values cost the risk difference of one cause.

        Parameters
        ----------
        times : array_like, optional
            The default is the times of the summary.
        cause : a value of the status, optional

        Returns
        -------
        DataFrame
            By ``time``, the columns of `PooledHazardRatio.missing_information`.
        """
        return self._missing_information(times, self._code(cause)).rename_axis(
            columns=self._name(cause)
        )


class PooledSubgroups(SubgroupResults):
    """The effect within each level, pooled over imputations. Counts are means over them.

    A level needs an estimate in every imputation. Levels that are quantiles of an imputed value
    are matched by their order, and shown with their mean bounds.
    """

    fits = _refusal("fits")

    def __init__(self, parts: Sequence[SubgroupResults], overall: PooledResults) -> None:
        super().__init__(parts[0].quantity, [x for part in parts for x in part.splits])
        self._pooled = overall

    @property
    def parts(self) -> tuple[SubgroupResults, ...]:
        """The subgroups of each imputed data set."""
        return tuple(SubgroupResults(self.quantity, [split]) for split in self.splits)

    @property
    def overall(self) -> Any:
        """The pooled fit on everyone."""
        return self._pooled.with_labels(self._cohort.labels)
