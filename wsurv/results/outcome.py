"""What the results of curves and of hazard ratios share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from wsurv._typing import Ints
from wsurv.core.notes import Note, distinct
from wsurv.core.sample import Sample
from wsurv.estimators.few_events import FEW, MANY
from wsurv.estimators.variances import Variance
from wsurv.exceptions import DataError
from wsurv.inference.checks import Check
from wsurv.inference.curves.at_times import first_time
from wsurv.inference.diagnostics import analysed_rows, follow_up, target_trials
from wsurv.inference.intervals.estimates import Estimates
from wsurv.inference.intervals.small_samples import WIDE_LIMITS
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.sources import source_of, tabulate
from wsurv.inference.wording import DELAYED_ENTRY, RUBINS_RULES, standard_errors
from wsurv.inputs import read_times
from wsurv.rendering.summary import Summary
from wsurv.results import plots, sensitivity
from wsurv.results.base import WeightedResults
from wsurv.results.diagnostics.censoring import CensoringTest, censoring_checks, censoring_test
from wsurv.results.diagnostics.entry import EntryTest, entry_checks, entry_test
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.tables.flow import ever_at_risk
from wsurv.results.tables.outcomes import outcome_table, shared_events


class OutcomeResults(WeightedResults[OutcomeFit]):
    """The results of any model with follow-up."""

    @property
    def _sample(self) -> Sample:
        """The sample that names the arms, causes and outcome."""
        return self.records[0].sample

    def estimates(self, *quantities: Quantity, ignore: Collection[str] = ()) -> list[Estimates]:
        """Estimate quantities, and warn of their notes unless the code is one to `ignore`.

        :meta private:
        """
        source = source_of(self.records)
        found = [source.estimates(quantity) for quantity in quantities]
        notes = [note for one in found for note in one.notes]
        if WIDE_LIMITS not in ignore:
            notes += (note for one in found for note in one.wide_limits())
        self._warn(note for note in distinct(notes) if note.code not in ignore)
        return found

    def table_of(self, quantity: Quantity, alpha: float, **options: Any) -> pd.DataFrame:
        """Return the tidy table of any quantity. `options` are those of `estimates`.

        :meta private:
        """
        return tabulate(quantity, self.estimates(quantity, **options)[0], self._sample, alpha)

    def _under_each_variance(self) -> dict[Variance, Self]:
        offered = self.records[0].variances
        return {one: self.with_records(x.under(one) for x in self.records) for one in offered}

    @property
    def model(self) -> Any:
        """The model that was fitted. If pooled, it is that of the first imputation."""
        return self.records[0].model

    @property
    def cov_type(self) -> str:
        """The variance behind the standard errors, intervals and tests."""
        return self.records[0].variance.name

    @property
    def propensity(self) -> PropensityScoreResults | None:
        """The propensity fit behind the weights, if they were estimated."""
        return cast("PropensityScoreResults | None", self.record.propensity)

    @property
    def prognostic_scores(self) -> pd.DataFrame | None:
        """The scores that ``cal_prognostic`` balances, by subject; None for other methods.

        Each cause has a column, and a single kind of event has the column ``"event"``. A score is
        the log rate of that event which the terms predict, scaled to mean 0 and variance 1. It is 0
        for everyone if there are no such events.
        """
        sample, prognosis = self.record.sample, self.record.weighting.prognosis
        if prognosis is None:
            return None
        causes = pd.Index(sample.causes or ["event"], name="cause", tupleize_cols=False)
        return pd.DataFrame(prognosis.as_terms(sample).matrix, sample.index, causes)

    def outcome_table(self, per: float = 1, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return each arm's subjects, events, follow-up and rate, crude and weighted.

        Parameters
        ----------
        per : float
            The amount of person-time that a rate refers to, in the unit of the data. With times
            in days, 365250 gives events per 1,000 person-years.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        DataFrame
            By ``arm``, and with competing risks by ``cause``: the ``subjects`` who were ever at
            risk, their ``events``, those ``censored`` without an event of any cause, the
            ``person_time``, the ``median_follow_up``, and the ``rate`` with ``rate_lower`` and
            ``rate_upper``. Each has a twin with the prefix ``weighted_``, which uses the weights
            times any sampling weights. A target trial has ``copies`` in place of ``subjects``, and
            all these columns count copies. ``people`` and ``people_with_event`` count those behind
            them.

        Notes
        -----
        Person-time runs from entry to exit or the horizon. Its median is that of the reverse
        Kaplan-Meier curve, and NaN if the curve stays above one half. Weights that change over
        follow-up apply to events and person-time; the other columns have those of baseline.
        A subject whose treatment changes counts in each arm in which they spend time.

        Without weights or clusters, the limits are the exact Poisson ones. Otherwise they are
        those of the number of events that would give the rate its sandwich variance, which allows
        for clusters and strata and takes the weights as fixed. That number is reduced for few
        clusters, as by Korn and Graubard. Imputations are combined by Rubin's rules.

        Examples
        --------
        >>> import wsurv
        >>> hr = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="sex + age"
        ... ).fit()
        >>> hr.outcome_table(per=12_000).loc[1, ["rate", "rate_lower", "rate_upper"]].round(1)
        rate          27.3
        rate_lower    22.3
        rate_upper    33.1
        Name: 1, dtype: float64
        """
        return outcome_table(self.records, per, alpha)

    @property
    def follow_up_models(self) -> dict[str, dict[Hashable, Any]]:
        """The logistic models behind ``adherence=`` and ``censoring=``, by name and then by arm.

        The names are ``"adherence"``, and ``"censoring"`` or the left side of each reason. With
        ``lapses="any_time"``, lapses in first rows have the model ``"adherence at entry"``. Each
        fit is a statsmodels result, with ``params``, ``bse`` and ``summary()``, whose errors allow
        for the repeated rows of a subject. It gives the log odds of following the protocol, or of
        being censored. An arm in which nobody stops for a reason has no model of it. A grace
        period has the model ``"starting"``, of the log odds of starting treatment in both arms.
        """
        return follow_up.fitted_models(self._sample, self.record.risk)

    @property
    def row_weights(self) -> pd.DataFrame:
        """The ``id``, ``start``, ``stop`` and ``weight`` of each piece of follow-up analysed.

        A weight is that of `weights` times any over follow-up, unstabilised and without sampling
        weights. Rows are split where a weight changes within them, and those of weight 0 are left
        out. Without ``id=``, the id is the subject's index label.
        """
        return analysed_rows.row_weights(self._sample, self.record.risk)

    @property
    def copies(self) -> pd.DataFrame:
        """The rows of the clones or person-trials of ``emulate=``, as they are analysed.

        The columns are the person's ``id``, any ``trial``, the ``arm``, ``start`` and ``stop`` on
        the copy's own clock, ``event`` as 0 or 1, any ``cause``, and the ``weight`` of
        `row_weights`. A person's rows are joined where no weight can change between them.
        """
        return analysed_rows.copies_table(self._sample, self.record.risk)

    def start_table(self) -> pd.DataFrame:
        """Count the people who start treatment in each row of a grace period, or in each trial.

        Returns
        -------
        DataFrame
            By the ``time`` at which the row begins or the trial opens: the people who
            ``could_start``, and those who ``started``. For a grace period, ``effective`` is the
            effective number of those who started, under the weights of the treated arm.
        """
        return self._mean(lambda x: target_trials.start_table(x.sample, x.risk))

    def weights_over_time(self, times: Any = None) -> pd.DataFrame:
        """Describe weights that change over follow-up, among those at risk.

        Parameters
        ----------
        times : array_like, optional
            By default the start and each time at which a row ends, or 60 evenly spaced times.

        Returns
        -------
        DataFrame
            By ``arm`` and ``time``: the number ``at_risk``, their ``effective`` number under the
            whole weights, and the ``mean`` and ``max`` of their stabilised weights.

        Notes
        -----
        A stabilised weight is the whole weight without any sampling weight, over the arm's mean
        baseline weight, times the arm's Kaplan-Meier chance of not having stopped. If the model
        is right, the mean is about the weighted survival divided by the survival without weights
        over follow-up. So it moves away from 1 as far as the weights correct the curve, which the
        check ``mean weight`` of `diagnostics` allows for. The estimates use the weights
        unstabilised. Your own ``weights`` are shown as they are.
        """
        follow_up.require_changing_weights(self._sample)
        if times is None:
            grid = follow_up.default_times([x.risk for x in self.records], first_time(self.records))
        else:
            grid = read_times(times, "times", self._sample.time_unit is not None)
        return self._mean(lambda x: follow_up.weights_over_time(x.sample, x.risk, grid))

    def plot_weights_over_time(self, *, until: Any = None, ax: Any = None) -> Any:
        """Draw the mean and largest weights of `weights_over_time`, with the effective numbers.

        Parameters
        ----------
        until : float, optional
            Where the time axis ends. By default, where few are left at risk.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.weights_over_time(self, until, ax)

    def follow_up_balance(self, times: Any = None) -> pd.DataFrame:
        """Compare those who stay with all who could have stopped, on the follow-up models' terms.

        Parameters
        ----------
        times : array_like, optional
            Give the balance within the periods that end at these times, the first of which begins
            with follow-up. A model can balance follow-up as a whole and still fail in each period.

        Returns
        -------
        DataFrame
            Indexed by ``model``, ``arm``, ``term`` and any ``time``: the difference of the means in
            standard deviations, ``before`` and ``after`` those who stay are weighted by one over
            their chance of staying. It is the difference at one occasion to stop, pooled over all,
            times the mean number of occasions per subject: the shift that builds up over follow-up,
            or over the period. It is NaN for a period without such an occasion. Without `times`, a
            grace period also has the model ``"end of grace period"``: the treated less the control
            clones that are still followed then, in the terms' values at baseline.
        """
        follow_up.require_changing_weights(self._sample)
        if times is not None:
            times = np.unique(read_times(times, "times", self._sample.time_unit is not None))
        tables = [follow_up.balance(x.sample, x.risk, times) for x in self.records]
        return pd.concat(tables).groupby(list(tables[0].index.names), sort=False).mean()

    def trimmed(self, lower: float = 0.1, upper: float | None = None) -> Self:
        """Fit again without the subjects whose propensity score is outside the bounds.

        Parameters
        ----------
        lower, upper : float
            The range of scores to keep. The default for `upper` is ``1 - lower``.

        Returns
        -------
        results
            Of the same kind, for the narrower population. Each imputation is trimmed by its own
            score.

        Notes
        -----
        All arms are trimmed by one score, or they would be cut at different places. It is the one
        that ``propensity.plot_overlap()`` draws. With several arms, a subject's probability of
        every arm must be within the bounds. The weights are then fitted again. Standard errors take
        the narrower population as given, whereas ``bootstrap`` trims each resample afresh.
        """
        return self._changed(lambda record: sensitivity.trimmed(record, lower, upper))

    def truncated(self, quantile: float = 0.99) -> Self:
        """Estimate again with each arm's weights capped.

        Parameters
        ----------
        quantile : float
            The share of each arm's weights that stay as they are.

        Returns
        -------
        results
            Of the same kind.

        Notes
        -----
        Capped weights no longer balance the arms, so this trades variance for bias. Standard
        errors take them as fixed, whereas ``bootstrap`` fits and caps them in each resample.
        Where weights change over follow-up, the whole weight of each row is capped.
        """
        return self._changed(lambda record: sensitivity.truncated(record, quantile))

    def _changed(self, change: Callable[[OutcomeFit], OutcomeFit]) -> Self:
        results = self.with_records(self._each(change))
        self._warn(results.notes_of(lambda record: record.warnings))
        return results

    def _population(self, record: OutcomeFit) -> str:
        population, change = super()._population(record.uncapped), record.sensitivity
        if change and change.bounds:
            population += ", trimmed to scores {:g} to {:g}".format(*change.bounds)
        if (rows := record.sample.follow_up) is not None and rows.adherence is not None:
            population += ", grace period" if record.sample.grace else ", per protocol"
        return population if record.uncapped is record else f"{population}, but with capped weights"

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        title, caption, table, note = super()._brief()
        if change := self.records[0].sensitivity:
            note = f"{change.name}. {note}".strip()
        return title, caption, table, note

    def _checks(self, record: OutcomeFit) -> Iterator[Check]:
        yield from super()._checks(record)
        yield from record.overlap_checks(quick=False)
        yield from record.prognostic_checks()
        yield from record.follow_up_checks(quick=False)
        yield from record.variance_checks(quick=False)
        for place, events in _effective_events(record):
            finding, advice = (
                "The arm {place} has few events. Limits and p-values allow for that.",
                "Report them, and not the standard errors.",
            )
            note = Note("few_events", finding, advice, place=place, **place.values)
            yield Check("events", events, FEW, place, note, least=True)
        yield from record.cluster_correction.checks()
        if not record.sample.arm_changes:
            yield from censoring_checks(record.sample, record.method, record.lassos)
            yield from entry_checks(record.sample, record.lassos)

    def censoring_test(self, terms: Any = None) -> CensoringTest:
        """Test in each arm whether censoring depends on covariates.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `balance`. The default is the confounders and any ``censoring=`` terms, or
            after a lasso the terms that it selected. With ``id=`` they are read from each subject's
            first row; `follow_up_models` has the slopes of terms that change.

        Returns
        -------
        CensoringTest
            Print it for what follows.

        Notes
        -----
        This is the score test of zero slopes in a logistic model of the hazard of censoring,
        with an intercept for each time. It uses no inverse-probability weights. Its variance
        is a sandwich with sampling weights, clusters, rare terms or under 20 censorings a term.
        An arm needs 10 censorings before the end of its follow-up, and 5 for each term.
        """
        self._sample.require_fixed_arms("censoring_test()")
        tests = self._each(lambda x: censoring_test(x.sample, x.method, x.lassos, terms))
        return CensoringTest.pooled(tests)

    def entry_test(self, terms: Any = None) -> EntryTest:
        """Test in each arm whether the time of entry is related to prognosis.

        Parameters
        ----------
        terms : str, list of str, DataFrame or array, optional
            As in `censoring_test`.

        Returns
        -------
        EntryTest
            Print it for what follows.
        """
        self._sample.require_fixed_arms("entry_test()")
        return EntryTest.pooled(self._each(lambda x: entry_test(x.sample, x.lassos, terms)))

    def _require_influence(self) -> None:
        if self.records[0].variance.is_greenwood:
            raise DataError(
                f"cov_type={self.cov_type!r} is not a sum over subjects, so it has no influence "
                'values. Fit with the default cov_type or with "survival_robust".'
            ).coded("not_available")

    def _fallbacks(self, steps: Ints) -> pd.DataFrame:
        """List the outcome models at `steps` that are linear because the logistic fit failed."""
        rows = [
            (one.outcome, self._sample.levels[one.arm], self.record.risk.times[step - 1])
            for one in self.record.series
            for step in one.linear_fallbacks(steps)
        ]
        return pd.DataFrame(rows, columns=["model", "arm", "time"])

    def _indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Index a tidy table for a summary, in which the treatment's name heads the arms."""
        keys = [key for key in ("arm", "time") if key in table]
        names = [self._sample.arms_heading if key == "arm" else key for key in keys]
        return table.set_index(keys).rename_axis(names).rename_axis(columns=None)

    def _summary(
        self, title: str, ties: str, tables: Mapping[str, pd.DataFrame], notes: Iterable[Note | str]
    ) -> Summary:
        record, sample = self.records[0], self._sample
        facts = [
            ("Estimator", f"{self.method} ({record.method.description})"),
            ("Outcome", sample.outcome_name),
            ("Covariance type", self.cov_type),
            *self._facts(),
            ("Ties", ties),
        ]
        if sample.unit is not None:
            facts.append(("Time unit", sample.unit))
        if sample.horizon is not None:
            facts.append(("Horizon", f"{sample.horizon:g}"))
        if sample.entry is not None:
            facts.append(("Delayed entry", f"from {sample.first_time:g}"))
        if never := mean_count(np.count_nonzero(~ever_at_risk(x.sample)) for x in self.records):
            facts.append(("Never at risk", f"{never:,} (they count only towards the weights)"))
        columns = {name: functools.partial(_headcounts, name) for name in sample.headcount()}
        sizes = self._counts(
            columns | {"events": lambda x: [np.count_nonzero(arm.event) for arm in x.risk.arms]}
        )
        sizes["effective size"] = self.effective_sample_size.round().to_numpy()
        errors = [standard_errors(record.variance, sample)]
        if sample.has_clusters:
            who = "Subjects" if sample.copies is None else "People"
            errors.append(f"{who} of one cluster may be dependent.")
        elif sample.copies is not None:
            errors.append(f"They take a person's {sample.noun} together.")
        if len(self.records) > 1:
            errors.append(RUBINS_RULES)
        notes = [
            *self.notes_of(lambda x: follow_up.follow_up_notes(x.sample, x.risk)),
            *shared_events(self.records),
            *sensitivity.notes(self.records),
            " ".join(errors),
            *self.notes_of(lambda x: [*x.cluster_correction.notes(), *_few_events(x)]),
            *notes,
            *([] if sample.entry is None else [DELAYED_ENTRY.format_map(sample.words)]),
            *self.notes_of(lambda x: x.notes),
        ]
        return self._summarize(title, facts, {"": sizes, **tables, **self._lasso_tables()}, notes)

    def _counts(self, columns: Mapping[str, Callable[..., list[Any]]]) -> pd.DataFrame:
        """Tabulate counts by arm for a summary."""
        means = {x: np.mean(list(map(count, self.records)), axis=0) for x, count in columns.items()}
        return pd.DataFrame(means, self._arms.rename(self._sample.arms_heading)).round().astype(int)


def _headcounts(name: str, record: OutcomeFit) -> list[int]:
    return [record.sample.headcount(arm.subjects)[name] for arm in record.risk.arms]


def _effective_events(record: OutcomeFit) -> Iterator[tuple[Note, float]]:
    """Yield each arm, or each arm and cause, with its effective number of events."""
    by_cause = record.fitted_curves is not None and record.sample.cause is not None
    for cause in range(1, len(record.sample.causes) + 1) if by_cause else [None]:
        place = "{arm:arm} (cause {cause:cause})" if by_cause else "{arm:arm}"
        for arm, events in enumerate(record.effective_events(cause=cause).tolist()):
            yield Note("arm", place, arm=arm, cause=cause), events


def _few_events(record: OutcomeFit) -> Iterator[Note]:
    for place, events in _effective_events(record):
        if events < MANY:
            yield Note(
                "few_events",
                "The arm {place} has few events ({events:.3g} in effect). Limits and p-values "
                "allow for that, and do not follow from the standard errors alone.",
                place=place,
                events=events,
                **place.values,
            )


def fallback_notes(record: OutcomeFit, steps: Ints) -> Iterator[Note]:
    """Say where, among `steps`, a linear outcome model stands in for a logistic one."""
    place = "{model} for {arm:arm} at {n} time{n:s} ({first:g} to {last:g})"
    places = [
        Note("place", place, model=x.outcome, arm=x.arm, n=len(at), first=at.min(), last=at.max())
        for x in record.series
        if (at := record.risk.times[x.linear_fallbacks(steps) - 1]).size
    ]
    if places:
        finding = "The logistic outcome model has no fit, and the linear one stands in: {at:list}."
        yield Note("linear_fallback", finding, "linear_fallbacks() lists them.", at=places)
