"""What every results class offers: the subjects, their weights and their balance.

A record is all that one fit stores. Results hold one record, or one for each imputed data set. A
method that reads `records` works in both cases. One that reads `record` needs a single fit.
"""

from __future__ import annotations

import copy
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from wsurv.core.labels import Labels
from wsurv.core.notes import Note, collected, warn
from wsurv.core.options import count, suggests_keywords
from wsurv.core.sample import Cohort
from wsurv.core.statsmodels_names import AdvisesOnNames, unavailable
from wsurv.estimators.diagnostics.balance import IMBALANCE, effective_size
from wsurv.estimators.methods import CLONED
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.exceptions import listing
from wsurv.inference.checks import Check, check_table
from wsurv.inference.diagnostics.balance import relative_differences, summarize_balance
from wsurv.inference.pooling.descriptions import (
    averaged,
    mean_count,
    mean_counts,
    median_checks,
    merged_notes,
)
from wsurv.inference.record import Fit, method_of
from wsurv.inference.wording import ESTIMANDS, LOOSE_BALANCE
from wsurv.rendering import figures, html, text
from wsurv.rendering.summary import Summary
from wsurv.results.labels import Labellable, arm_colors, in_words
from wsurv.results.regularization import RegularizationResults
from wsurv.results.tables.balance import balance_table
from wsurv.results.tables.baseline import table_one
from wsurv.results.tables.flow import flow_table

Record = TypeVar("Record", bound=Fit)
Answer = TypeVar("Answer")


class WeightedResults(AdvisesOnNames, Labellable, Generic[Record]):
    """The part of a fit that does not concern the outcome."""

    # Only pooled results have these: the warnings from pooling, and the data before imputation.
    cautions: tuple[Note, ...] = ()
    incomplete: Any = None

    def __init__(self, record: Record) -> None:
        self.records: tuple[Record, ...] = (record,)

    @property
    def record(self) -> Record:
        (record,) = self.records
        return record

    @property
    def _weighting(self) -> Weighting:
        return self.record.weighting

    @property
    def _cohort(self) -> Cohort:
        """The cohort that names the arms and terms."""
        return self.records[0].sample

    def with_labels(self, labels: Labels) -> Self:
        return self.with_records(record.with_labels(labels) for record in self.records)

    def with_records(self, records: Iterable[Record]) -> Self:
        """Return the same kind of results for other records.

        :meta private:
        """
        results = copy.copy(self)
        # Cached properties were computed from the old records.
        for name in list(vars(results)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(results, name)
        results.records = tuple(records)
        return results

    def _each(self, question: Callable[[Record], Answer]) -> list[Answer]:
        """Call `question` on every record, and give each kind of warning that arises only once."""
        answers, notes = [], []
        for record in self.records:
            with collected(silently=True) as own:
                answers.append(question(record))
            notes.append(own)
        self._warn(merged_notes(notes))
        return answers

    def _warn(self, notes: Iterable[Note]) -> None:
        for note in notes:
            warn(note, self._cohort)

    def _mean(self, question: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
        return averaged(self._each(question))

    def notes_of(self, of: Callable[[Record], Iterable[Note]]) -> list[Note]:
        """Merge the notes that `of` gives for each record. A note that only some have says so.

        :meta private:
        """
        return merged_notes([of(record) for record in self.records])

    def _checks(self, record: Record) -> Iterator[Check]:
        yield from record.weight_checks.checks

    def checks(self) -> list[tuple[list[Check], int]]:
        """Return the checks grouped by kind, each with the number of imputations that fail it.

        :meta private:
        """
        return median_checks(self._each(lambda record: list(self._checks(record))))

    def diagnostics(self) -> pd.DataFrame:
        """Return a row for each check of the fit, from the arm or term where it does worst.

        Returns
        -------
        DataFrame
            Indexed by ``check``, with its ``value``, its ``limit``, whether it ``holds``,
            ``where`` it was measured, and the ``advice`` if it does not hold. ``meaning`` says what
            the value is, and on which side of the limit it should lie. ``holds`` is missing
            if the check cannot be made on these data, which is no pass. Pooled results show the
            imputation with the median value, and count in ``fails_in`` those in which it fails.

        Notes
        -----
        The checks are of positivity, the balance of means and of distributions, the agreement of
        the arms' scores, and the weights. With an outcome there are also those of the variance,
        the events, the clusters, the censoring, any delayed entry and any weights over follow-up.
        :doc:`/diagnostics` explains each.

        Examples
        --------
        >>> import wsurv
        >>> data = wsurv.datasets.load_nhefs()
        >>> score = wsurv.PropensityScore.from_formula("qsmk ~ sex + age", data).fit()
        >>> bool(score.diagnostics()["holds"].fillna(False).all())
        True
        """
        kinds, failures = zip(*self.checks(), strict=True)
        table = check_table([check for kind in kinds for check in kind], self._cohort)
        return table if len(self.records) == 1 else table.assign(fails_in=failures)

    @property
    def nobs(self) -> int:
        """The number of subjects, or of people in a target trial. If pooled, it is a mean."""
        return mean_count(record.sample.n_people for record in self.records)

    @property
    def _headcount(self) -> dict[str, int]:
        return mean_counts([record.sample.headcount() for record in self.records])

    @property
    def method(self) -> str:
        """The estimator. If pooled, it is ``"cal_ridge"`` where any imputation needed that."""
        return method_of(self.records).name

    @property
    def estimand(self) -> str | None:
        """The target population; None without weights, or with the user's own."""
        weighting = self.records[0].weighting
        return weighting.estimand if weighting.scores else None

    @property
    def weights(self) -> pd.Series:
        """Each subject's inverse-probability weight in their own arm, without sampling weights."""
        return pd.Series(self._weighting.weights, self._cohort.index, name="weight", copy=True)

    @property
    def effective_sample_size(self) -> pd.Series:
        """Kish's effective size of each arm, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        weightings = (record.weighting for record in self.records)
        sizes = [[effective_size(x.total[rows]) for rows in x.rows] for x in weightings]
        return pd.Series(np.mean(sizes, axis=0), self._arms, name="effective_sample_size")

    @property
    def regularization(self) -> RegularizationResults | None:
        """The penalties, terms and cross-validation of the lassos; None if there were none."""
        lassos = self.record.lassos
        return RegularizationResults(self._cohort, lassos) if lassos else None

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
        lassos = [lasso for lasso in self.record.lassos if lasso.of_treatment]
        # Under maximum likelihood one lasso serves both arms, and is stored with the treated arm.
        own = [lasso for lasso in lassos if lasso.arm == pair[0]] or lassos
        return [name for lasso in own for name in lasso.terms]

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self._cohort.levels, name="arm", tupleize_cols=False)

    def weight_summary(self) -> pd.DataFrame:
        """Describe each arm's weights at baseline, multiplied by any sampling weights.

        Returns
        -------
        DataFrame
            By ``arm``: the ``subjects`` and their ``effective`` number, the weights' ``sum``,
            ``min``, ``median`` and ``max``, and the largest one's share of all, ``max_share``.
            A target trial has ``people`` and their ``copies`` in place of ``subjects``.
        """
        names = [*self._headcount, "effective", "sum", "min", "median", "max", "max_share"]

        def describe(record: Record, rows: np.ndarray) -> tuple[float, ...]:
            w, counts = record.weighting.total[rows], record.sample.headcount(rows).values()
            size, total = effective_size(w), w.sum()
            return *counts, size, total, w.min(), float(np.median(w)), w.max(), w.max() / total

        return self._mean(
            lambda x: pd.DataFrame(
                [describe(x, rows) for rows in x.weighting.rows], self._arms, names
            )
        )

    def balance(self, terms: Any = None) -> pd.DataFrame:
        """Return the paper's relative difference between the arms, before and after weighting.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            A patsy right-hand side, columns of the data, or a matrix of terms. They need not be
            in the model. The default is the confounders, after any prognostic scores.

        Returns
        -------
        DataFrame
            Indexed by ``term``, with the columns ``before`` and ``after``. A factor has a row for
            every level, or one row if it has two.

        Notes
        -----
        The relative difference is the absolute difference of the weighted means, over the root of
        the arms' average weighted variance. With more than two arms it is that of the pair that
        differs most. ``before`` keeps any sampling weights, and includes the subjects whose
        ``weights`` are 0, such as the unmatched. Most papers report another measure, the
        standardised mean difference of `balance_table`.

        The level that a model omits appears as ``site[A]``, beside ``site[T.B]``, and a product of
        two factors has a row for every cell. For the output of `interactions` the omitted level is
        ``site[reference]``, without its products. Dummies of your own making are plain numbers:
        name the variable instead, as in ``balance("site")``.

        With ``propensity=``, named terms are read from ``data``, or else from the data of the
        propensity fit. You are warned if a confounder has changed since that fit.
        """
        self._require_baseline_arms("balance()")
        table = self._mean(lambda x: relative_differences(x.sample, x.weighting, terms))
        return table.rename(index=self._cohort.labels.term)

    def _require_baseline_arms(self, call: str) -> None:
        self._cohort.require_fixed_arms(call)
        if self._cohort.grace:
            raise unavailable(
                call,
                "both arms of a grace period begin with the same people, whom table_one() "
                "describes. follow_up_balance() compares the arms as the grace period ends.",
            )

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
        That average also stands in where the target arm has a single value. A term with two values
        is standardised too, with the variance ``p * (1 - p)``.
        """
        self._require_baseline_arms("balance_table()")
        return self._mean(lambda record: balance_table(record, terms))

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
        Text, categories, 0/1 columns, columns in ``C()`` and codes with labels are given as n (%).
        After weighting, n is a sum of weights; but with sampling weights, n always counts subjects
        and only the percentage is weighted. Of two levels the second is shown, in the order of
        their labels if they have any. Percentages are of the known values. A quantile is the value
        at which the weights reach that share, or the midpoint of two, as R's type 2. "Before" is as
        in `balance`. Imputed data sets each have an equal share.

        If any value is missing, a last column counts them, those in dropped rows included. After
        ``pool(fits, incomplete=)`` it counts those missing before imputation, and is blank for a
        variable that those data lack.

        Sequential trials describe the person-trials, each as it opens. The arms of a grace period
        begin with the same people, so one column describes them, by default on its terms.

        Examples
        --------
        >>> import wsurv
        >>> data = wsurv.datasets.load_nhefs()
        >>> table = wsurv.PropensityScore.from_formula("qsmk ~ sex + age", data).fit().table_one()
        >>> table["Before weighting"].loc["age, mean (SD)", ""].tolist()
        ['42.9 (11.9)', '46.7 (12.5)', '0.309']
        """
        self._cohort.require_fixed_arms("table_one()")
        return table_one(self.records, terms, median, self.incomplete)

    def flow_table(self) -> pd.DataFrame:
        """Count the subjects in the data, those left out at each step, and those analysed.

        Returns
        -------
        DataFrame
            By ``step``: its ``rows``, which with ``id=`` are subjects, those ``remaining`` after
            it, and in ``detail`` the missing values by column and the subjects by arm. With
            ``adherence=`` or ``censoring=``, further steps after ``analysed`` count those of them
            who were censored for each reason. A target trial has ``people`` in place of ``rows``,
            and their ``copies``. Someone is left out once they have no copy left.
        """
        return flow_table([record.sample for record in self.records])

    def balance_summary(self, terms: Any = None) -> pd.DataFrame:
        """Sum up the relative differences of `balance`.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `balance`.

        Returns
        -------
        DataFrame
            For ``before`` and ``after``: the number of ``terms``, the ``min`` and ``max``, and the
            number that are ``imbalanced``, above 0.1.
        """
        return summarize_balance(self.balance(terms))

    def plot_balance(self, terms: Any = None, *, most: int = 25, ax: Any = None) -> Any:
        """Draw the relative differences of `balance`.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `balance`.
        most : int
            The number of terms to draw. They are those with the largest imbalance.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        shown = in_words(self)
        first = self.records[0].weighting.n_prognostic_scores if terms is None else 0
        return _plot_balance(shown.records, shown.balance(terms), most, first, ax)

    def _population(self, record: Record) -> str:
        weighting = record.weighting
        if record.method == CLONED:
            return ESTIMANDS["ate"]
        if not record.method.adjusts:
            return "crude comparison"
        if not weighting.scores:
            return "set by the given weights"
        if self._cohort.n_arms > 2 and len(arms := weighting.population.arms) == 1:
            return f"{weighting.estimand.upper()} (those with {self._cohort.label(arms[0])})"
        return ESTIMANDS[weighting.estimand]

    def _facts(self) -> list[tuple[str, str]]:
        cohort, cohorts = self._cohort, [record.sample for record in self.records]

        def reasons(counts: list[Mapping[str, int]]) -> str:
            return ", ".join(f"{n:,} ({why})" for why, n in mean_counts(counts).items() if n)

        facts = [
            ("Estimand", self._population(self.records[0])),
            ("Treated", cohort.label(1)) if cohort.n_arms == 2 else ("Reference", cohort.label(0)),
            *cohort.as_facts(self._headcount),
        ]
        who = "Rows" if cohort.copies is None else "People"
        facts.append((f"{who} dropped", reasons([x.dropped for x in cohorts]) or "0"))
        if copies := reasons([x.copies.left_out for x in cohorts if x.copies is not None]):
            facts.append((f"{cohort.noun.capitalize()} dropped", copies))
        if cohort.n_arms > 2:
            facts.insert(2, ("Arms", f"{cohort.n_arms}"))
        if cohort.confounders is not None and self.records[0].method.adjusts:
            facts.append(("Confounder terms", f"{len(cohort.confounders.names):,}"))
        if len(self.records) == 1 and self.record.lassos:
            by_arm = zip(self._weighting.reweighted, self.terms.values(), strict=True)
            kept = (f"{len(terms)} for {cohort.label(arm)}" for arm, terms in by_arm)
            facts.append(("Terms selected", ", ".join(kept)))
        if cohort.strata is not None:
            facts.append(("Strata", f"{len(np.unique(cohort.strata.stratum)):,}"))
        if cohort.has_clusters:
            clusters = (x.sampling_groups.max() + 1 for x in cohorts)
            facts.append(("Clusters", f"{mean_count(clusters):,}"))
        if cohort.sampling_weights is not None:
            facts.append(("Sampling weights", "yes"))
        return facts

    def _lasso_tables(self) -> dict[str, pd.DataFrame]:
        if len(self.records) > 1 or self.regularization is None:
            return {}
        penalties = self.regularization.penalties
        keys = [name for name in penalties if name not in ("time", "alpha", "terms")]
        groups = penalties.groupby(keys, sort=False, dropna=False)
        table = groups[["alpha", "terms"]].median()
        if groups.size().max() == 1:
            return {"Lassos": table}
        return {"Lassos (medians over time)": table.assign(fits=groups.size())}

    def _summarize(
        self,
        title: str,
        facts: list[tuple[str, str]],
        tables: Mapping[str, pd.DataFrame],
        notes: Iterable[Note | str],
    ) -> Summary:
        """Finish a summary whose first fact is the method. The fit's warnings end its notes."""
        if len(methods := Counter(record.method.name for record in self.records)) > 1:
            facts[0] = facts[0][0], ", ".join(f"{name} in {n}" for name, n in methods.items())
        if len(self.records) > 1:
            title = f"{title}, pooled"
            facts.insert(1, ("Imputations", f"{len(self.records)}"))
        if len(sizes := {record.sample.nobs for record in self.records}) > 1:
            spread = (
                f"The imputations analyse {min(sizes):,} to {max(sizes):,} {self._cohort.noun}."
            )
            notes = [*notes, f"{spread} Every count is their mean, rounded."]
        if self.records[0].weighting.prognosis is not None:
            notes = [*notes, LOOSE_BALANCE]
        notes = [*notes, *self.notes_of(lambda x: [*x.sample.notes, *x.warnings]), *self.cautions]
        texts = [x if isinstance(x, str) else x.text(self._cohort) for x in notes]
        return Summary(title, facts, list(tables.values()), list(tables), texts)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        """Return the caption and table of the repr. They must be quick to compute."""
        sizes = self.weight_summary().loc[:, :"effective"].round()
        return (
            f"{self._cohort.noun.capitalize()}, and their effective number after weighting",
            sizes,
        )

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        size = self._cohort.in_words(self._headcount)
        title = f"{type(self).__name__}: method={self.method!r}, {size}"
        if len(self.records) > 1:
            title += f", {len(self.records)} imputations"
        n = len(self.notes_of(lambda record: record.warnings)) + len(self.cautions)
        note = f"{n} warning{'' if n == 1 else 's'}: see summary()." if n else ""
        with collected(silently=True):
            return title, *self._headline(), note

    def __repr__(self) -> str:
        return text.brief(*self._brief())

    def _repr_html_(self) -> str:
        return html.brief(*self._brief())


def _plot_balance(
    records: Sequence[Any], table: pd.DataFrame, most: int, first: int, ax: Any
) -> Any:
    """Draw the balance of one fit's record, or the mean balance of several imputations'."""
    cohort, most = records[0].sample, count("most", most, 1)
    note = "Means only: diagnostics() checks the distributions."
    if differing := dict.fromkeys(x for record in records for x in record.weight_checks.differing):
        names = listing(tuple(map(cohort.labels.term, differing)), 3)
        note = f"Means only. The arms differ in the distribution of {names}."
    if first:
        note = f"Terms that predict little stay out of balance by design. {note}"
    if cohort.n_arms > 2:
        note = f"Each mark is for the pair of arms that differs most. {note}"
    colors = arm_colors(cohort)
    return figures.balance(
        table, threshold=IMBALANCE, most=most, first=first, note=note, colors=colors, ax=ax
    )
