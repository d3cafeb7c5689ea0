"""What every results class offers: the subjects, their weights and their balance."""

from __future__ import annotations

import copy
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from wsurv.core.labels import Labels
from wsurv.core.options import suggests_keywords
from wsurv.core.sample import Cohort
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.weights.weighting import Pair
from wsurv.reporting.writers import html, text
from wsurv.results.diagnostics.balance import relative_differences
from wsurv.results.diagnostics.checks import Check, check_table
from wsurv.results.diagnostics.imbalance import plot_balance, summarize_balance
from wsurv.results.labels import Labellable
from wsurv.results.record import Fit
from wsurv.results.regularization import RegularizationResults
from wsurv.results.tables.balance import balance_table
from wsurv.results.tables.baseline import table_one
from wsurv.results.tables.flow import flow_table
from wsurv.results.wording import ESTIMANDS

Record = TypeVar("Record", bound=Fit)


class WeightedResults(Labellable, Generic[Record]):
    """The part of a fit that does not concern the outcome."""

    def __init__(self, record: Record) -> None:
        self.record, self._weighting = record, record.weighting

    @property
    def _cohort(self) -> Cohort:
        return self.record.sample

    def with_labels(self, labels: Labels) -> Self:
        results = copy.copy(self)
        # What was worked out on demand may hold the old labels.
        for name in list(vars(results)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(results, name)
        results.record = self.record.with_labels(labels)
        return results

    def _checks(self) -> Iterator[Check]:
        yield from self.record.weight_checks.checks

    def diagnostics(self) -> pd.DataFrame:
        """Return a row for each check of the fit, from the arm or term where it does worst.

        Returns
        -------
        DataFrame
            Indexed by ``check``, with its ``value``, its ``limit``, whether it ``holds``,
            ``where`` it was measured, and the ``advice`` if it does not hold. ``holds`` is missing
            if the check cannot be made on these data.

        Notes
        -----
        The checks are of positivity, the balance of means and of distributions, the agreement of
        the arms' scores, and the weights. With an outcome there are also those of the variance,
        the events, the clusters and the censoring. :doc:`/diagnostics` explains each.
        """
        table = check_table(self._checks())
        terms = getattr(self._cohort.confounders, "names", ())
        where = [self._cohort.labels.term(x) if x in terms else x for x in table["where"]]
        return table.assign(where=where)

    @property
    def nobs(self) -> int:
        """The number of subjects in the fit."""
        return self._cohort.nobs

    @property
    def method(self) -> str:
        """The estimator."""
        return self.record.method

    @property
    def estimand(self) -> str | None:
        """The target population; None without weights, or with the user's own."""
        return self._weighting.estimand if self._weighting.scores else None

    @property
    def weights(self) -> pd.Series:
        """Each subject's inverse-probability weight in their own arm, without sampling weights."""
        return pd.Series(self._weighting.weights, self._cohort.index, name="weight", copy=True)

    @property
    def effective_sample_size(self) -> pd.Series:
        """Kish's effective size of each arm, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        sizes = [effective_size(self._weighting.total[rows]) for rows in self._weighting.rows]
        return pd.Series(sizes, self._arms, name="effective_sample_size")

    @property
    def regularization(self) -> RegularizationResults | None:
        """The penalties, terms and cross-validation of the lassos; None if there were none."""
        return (
            RegularizationResults(self._cohort, self.record.lassos) if self.record.lassos else None
        )

    @property
    def terms(self) -> dict[Hashable, list[str]]:
        """The terms behind each arm's weights: all, or those that lassos selected.

        The weights of ``refit`` also balance unselected terms in part. The summary counts them.
        """
        weighting, levels = self._weighting, self._cohort.levels
        return {
            levels[arm]: list(
                dict.fromkeys(name for pair in weighting.pairs_of(arm) for name in self._used(pair))
            )
            for arm in weighting.reweighted
        }

    def _used(self, pair: Pair) -> Sequence[str]:
        score = self._weighting.scores[pair]
        if score.selected is not None:
            return score.selected
        if score.basis:
            return score.basis.design.names
        lassos = [lasso for lasso in self.record.lassos if lasso.model == "propensity"]
        # One logistic lasso, filed under the treated, serves both arms.
        own = [lasso for lasso in lassos if lasso.arm == pair[0]] or lassos
        return [name for lasso in own for name in lasso.terms]

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self._cohort.levels, name="arm", tupleize_cols=False)

    def weight_summary(self) -> pd.DataFrame:
        """Describe each arm's weights, multiplied by any sampling weights."""
        arms = [self._weighting.total[rows] for rows in self._weighting.rows]
        rows = [
            (len(w), effective_size(w), w.sum(), w.min(), np.median(w), w.max(), w.max() / w.sum())
            for w in arms
        ]
        names = ["subjects", "effective", "sum", "min", "median", "max", "max_share"]
        return pd.DataFrame(rows, self._arms, names)

    def balance(self, terms: Any = None) -> pd.DataFrame:
        """Return the relative difference between the arms, ``before`` and ``after`` weighting.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            A patsy right-hand side, columns of the data, or a matrix of terms. They need not be
            in the model. The default is the confounders.

        Notes
        -----
        The paper's relative difference is an absolute standardised difference: that of the
        weighted means, over the root of the arms' average weighted variance. ``before`` keeps
        any sampling weights, and includes the subjects whose ``weights`` are 0, such as the
        unmatched. A factor has a row for every level, or one row if it has two. With more
        than two arms, each value is that of the pair of arms that differs most.

        Most papers report another measure, the signed difference of `balance_table`.
        """
        table = relative_differences(self._cohort, self._weighting.total, terms)
        return table.rename(index=self._cohort.labels.term)

    def balance_table(self, terms: Any = None) -> pd.DataFrame:
        """Return signed standardised mean differences, with means, variance ratios and distances.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `balance`.

        Returns
        -------
        DataFrame
            Indexed by ``term``. It has ``mean_<arm>`` for each arm, ``smd`` (treated less
            control), ``variance_ratio`` (treated over control; NaN for a term with two values)
            and the Kolmogorov-Smirnov distance ``ks``, each with ``_before`` and ``_after``. With
            more than two arms, a term has a row for each pair: ``arm`` against ``reference``.

        Notes
        -----
        ``smd`` follows the convention of R's cobalt, and is not the paper's measure of `balance`.
        Before and after, it divides by the same standard deviation from before weighting: the
        target arm's for the ATT and ATC, and otherwise the root of the arms' average variance.
        A term with two values is standardised too, with the variance ``p * (1 - p)``.
        """
        return balance_table(self.record, terms)

    @suggests_keywords
    def table_one(self, terms: Any = None, *, median: bool | Sequence[str] = False) -> pd.DataFrame:
        """Return the baseline table as journals print it, before and after weighting.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `balance`, but the rows are the columns that the terms use, and these may have
            missing values. The default is the confounders.
        median : bool or list of str
            The numerical variables to give as median (IQR) instead of mean (SD); True for all.

        Returns
        -------
        DataFrame
            Text, indexed by ``variable`` and ``level``. The ``SMD`` is that of `balance_table`;
            with more than two arms it is the largest in size over all pairs.

        Notes
        -----
        Text, categories, 0/1 columns, columns in ``C()`` and columns with labelled levels are
        given as n (%), where n is a sum of weights. Of two levels, the second is shown. If any
        value is missing, a last column counts them, those in dropped rows included. Percentages
        are of the known values. "Before" is as in `balance`.
        """
        return table_one([self.record], terms, median)

    def flow_table(self) -> pd.DataFrame:
        """Count the ``rows`` in the data, those left out at each ``step``, and those analysed.

        ``remaining`` is the count after each step. ``detail`` gives the missing values by
        column, and the subjects by arm.
        """
        return flow_table(self._cohort)

    def balance_summary(self, terms: Any = None) -> pd.DataFrame:
        """Return the range of `balance` and the count of terms above 0.1, before and after."""
        return summarize_balance(self.balance(terms))

    def plot_balance(self, terms: Any = None, *, most: int = 25, ax: Any = None) -> Any:
        """Draw `balance` for the `most` imbalanced terms on `ax`, and return it."""
        return plot_balance([self.record], self.balance(terms), most, ax)

    def _population(self) -> str:
        if self.method == "unweighted":
            return "crude comparison"
        if self.estimand is None:
            return "set by the given weights"
        arms = self._weighting.population.arms
        if self._cohort.n_arms > 2 and len(arms) == 1:
            return f"{self.estimand.upper()} (those with {self._cohort.label(arms[0])})"
        return ESTIMANDS[self.estimand]

    def _facts(self) -> list[tuple[str, str]]:
        cohort = self._cohort
        dropped = ", ".join(f"{n:,} ({why})" for why, n in cohort.dropped.items() if n)
        facts = [
            ("Estimand", self._population()),
            ("Treated", cohort.label(1)) if cohort.n_arms == 2 else ("Reference", cohort.label(0)),
            ("Subjects", f"{self.nobs:,}"),
            ("Rows dropped", dropped or "0"),
        ]
        if cohort.n_arms > 2:
            facts.insert(2, ("Arms", f"{cohort.n_arms}"))
        if cohort.confounders is not None and self.method != "unweighted":
            facts.append(("Confounder terms", f"{len(cohort.confounders.names):,}"))
        if self.record.lassos:
            by_arm = zip(self._weighting.reweighted, self.terms.values(), strict=True)
            kept = (f"{len(terms)} for {cohort.label(arm)}" for arm, terms in by_arm)
            facts.append(("Terms selected", ", ".join(kept)))
        if cohort.cluster is not None:
            facts.append(("Clusters", f"{cohort.cluster.max() + 1:,}"))
        if cohort.sampling_weights is not None:
            facts.append(("Sampling weights", "yes"))
        return facts

    def _lasso_tables(self) -> dict[str, pd.DataFrame]:
        if self.regularization is None:
            return {}
        penalties = self.regularization.penalties
        keys = [name for name in penalties if name not in ("time", "alpha", "terms")]
        groups = penalties.groupby(keys, sort=False, dropna=False)
        table = groups[["alpha", "terms"]].median()
        if groups.size().max() == 1:
            return {"Lassos": table}
        return {"Lassos (medians over time)": table.assign(fits=groups.size())}

    def _headline(self) -> tuple[str, pd.DataFrame]:
        """Return the caption and table that the bare result shows. They must cost little."""
        sizes = self.weight_summary()[["subjects", "effective"]].round()
        return "Subjects, and their effective number after weighting", sizes

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        title = f"{type(self).__name__}: method={self.method!r}, {self.nobs:,} subjects"
        warnings = len(self.record.warnings)
        note = f"{warnings} warning{'s' * (warnings > 1)}: see summary()." if warnings else ""
        return title, *self._headline(), note

    def __repr__(self) -> str:
        return text.brief(*self._brief())

    def _repr_html_(self) -> str:
        return html.brief(*self._brief())
