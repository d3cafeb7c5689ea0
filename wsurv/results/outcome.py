"""What the results of curves and of hazard ratios share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Ints
from wsurv.core.sample import Sample
from wsurv.estimators.curves.greenwood import GREENWOOD_TYPES
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries
from wsurv.estimators.small_samples.few_events import FEW, MANY, effective_events
from wsurv.exceptions import DataError
from wsurv.reporting.summary import Summary
from wsurv.results import sensitivity
from wsurv.results.base import WeightedResults
from wsurv.results.diagnostics.censoring import CensoringTest, censoring_checks, censoring_test
from wsurv.results.diagnostics.checks import Check
from wsurv.results.diagnostics.entry import EntryTest, entry_checks, entry_test
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.record import OutcomeFit
from wsurv.results.tables.outcomes import outcome_table
from wsurv.results.wording import ALLOWS_FOR, ASSUMES, DELAYED_ENTRY


class OutcomeResults(WeightedResults[OutcomeFit]):
    """The results of any model with follow-up."""

    def __init__(self, record: OutcomeFit) -> None:
        super().__init__(record)
        self._risk = record.risk

    @property
    def _sample(self) -> Sample:
        return self.record.sample

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self.record.model

    @property
    def cov_type(self) -> str:
        """The variance behind the standard errors, intervals and tests."""
        return self.record.cov_type

    @property
    def propensity(self) -> PropensityScoreResults | None:
        """The propensity fit behind the weights, if they were estimated."""
        return cast("PropensityScoreResults | None", self.record.propensity)

    def outcome_table(self, per: float = 1) -> pd.DataFrame:
        """Return each arm's ``subjects``, ``events``, ``person_time`` and ``rate``.

        Parameters
        ----------
        per : float
            The amount of person-time that a rate refers to, in the unit of the data. With times
            in days, 365250 gives events per 1,000 person-years.

        Notes
        -----
        The crude columns count each subject of the fit once. Their twins with the prefix
        ``weighted_`` use the weights times any sampling weights. Person-time runs from entry to
        exit or the horizon. With competing risks there is a row for each arm and cause.
        """
        return outcome_table(self._sample, self._weighting.total, per)

    def trimmed(self, lower: float = 0.1, upper: float | None = None) -> Self:
        """Fit again without the subjects whose propensity score is outside the bounds.

        Parameters
        ----------
        lower, upper : float
            The scores to keep. The default for `upper` is ``1 - lower``.

        Notes
        -----
        All arms are trimmed by one score: the one that ``propensity.plot_overlap()`` draws. With
        several arms, a subject's probability of every arm must be within the bounds. The weights
        are then fitted again, and the estimates are of the narrower population. Standard errors
        take that population as given, whereas ``bootstrap`` trims each resample afresh.
        """
        return cast("Self", sensitivity.trimmed(self.record, self._population(), lower, upper))

    def truncated(self, quantile: float = 0.99) -> Self:
        """Estimate again with each arm's weights capped at their own `quantile`.

        Notes
        -----
        Capped weights no longer balance the arms, so this trades variance for bias. Standard
        errors take them as fixed, whereas ``bootstrap`` fits and caps them in each resample.
        """
        return cast("Self", sensitivity.truncated(self.record, self._population(), quantile))

    def _population(self) -> str:
        change = self.record.sensitivity
        return change.population if change else super()._population()

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        title, caption, table, note = super()._brief()
        if self.record.sensitivity is not None:
            note = f"{self.record.sensitivity.name}. {note}".strip()
        return title, caption, table, note

    def _checks(self) -> Iterator[Check]:
        yield from super()._checks()
        yield from self.record.variance_checks(quick=False)
        for label, events in self._events():
            advice = (
                f"The arm {label} has few events. Limits and p-values allow for that: report "
                "them, and not the standard errors."
            )
            yield Check("events", events, FEW, label, advice, least=True)
        yield from self.record.references.checks()
        yield from censoring_checks(
            self._sample, self.method, self.record.lassos, self._weighting.estimand
        )
        yield from entry_checks(self._sample, self.record.lassos)

    def _events(self) -> Iterator[tuple[str, float]]:
        """Yield each arm's name and its effective number of events."""
        for arm, events in enumerate(self._effective_events(np.array([len(self._risk.times)]))):
            yield self._sample.label(arm), float(events[0])

    def _effective_events(self, steps: Ints) -> Floats:
        """Return each arm's effective number of events up to `steps`, of shape (arm, step)."""
        return np.stack([effective_events(arm, steps) for arm in self._risk.arms])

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
        return censoring_test(
            self._sample, self.method, self.record.lassos, terms, self._weighting.estimand
        )

    def entry_test(self, terms: Any = None) -> EntryTest:
        """Test in each arm whether the time of entry is related to prognosis.

        Print it for what follows. `terms` is as in `censoring_test`.
        """
        return entry_test(self._sample, self.method, self.record.lassos, terms)

    def _require_influence(self) -> None:
        if self.cov_type in GREENWOOD_TYPES:
            raise DataError(
                f"cov_type={self.cov_type!r} is not a sum over subjects, so it has no influence "
                'values. Fit with the default cov_type or with "survival_robust".'
            )

    def _fallbacks(self, series: Iterable[AugmentedSeries], steps: Ints) -> pd.DataFrame:
        """List the models of `series` that are linear for want of a logistic fit."""
        rows = [
            (one.outcome, self._sample.levels[one.arm], self._risk.times[step - 1])
            for one in series
            for step in one.linear_fallbacks(steps)
        ]
        return pd.DataFrame(rows, columns=["model", "arm", "time"])

    def _fallback_notes(self, fallbacks: pd.DataFrame) -> list[str]:
        groups = fallbacks.groupby(["model", "arm"], sort=False)["time"]
        places = [
            f"{model} for {self._sample.label(self._sample.levels.index(arm))} at {len(times)} "
            f"time{'s' * (len(times) > 1)} ({times.min():g} to {times.max():g})"
            for (model, arm), times in groups
        ]
        note = (
            "The logistic outcome model has no fit, and the linear one stands in: "
            f"{'; '.join(places)}. linear_fallbacks() lists them."
        )
        return [note] if places else []

    def _by_arm(self, table: pd.DataFrame) -> pd.DataFrame:
        """Index a tidy table for a summary, in which the treatment's name heads the arms."""
        keys = list(table.columns[: table.columns.get_loc("estimate")])
        return table.set_index(keys).rename_axis(
            [self._sample.arms_heading if key == "arm" else key for key in keys]
        )

    def _summary(
        self, title: str, ties: str, tables: Mapping[str, pd.DataFrame], notes: Iterable[str]
    ) -> Summary:
        record, sample = self.record, self._sample
        facts = [
            ("Estimator", f"{self.method} ({record.description})"),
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
        arms = pd.DataFrame(
            {
                "subjects": [len(arm.rows) for arm in self._risk.arms],
                "events": [np.count_nonzero(arm.event) for arm in self._risk.arms],
                "effective size": self.effective_sample_size.round().to_numpy(),
            },
            self._arms.rename(sample.arms_heading),
        )
        tables = {"": arms, **tables, **self._lasso_tables()}
        few_events = [
            f"The arm {label} has few events ({events:.3g} in effect). Limits and p-values allow "
            "for that, and do not follow from the standard errors alone."
            for label, events in self._events()
            if events < MANY
        ]
        clusters = " Subjects of one cluster may be dependent." * (sample.cluster is not None)
        notes = [
            *(record.sensitivity.notes if record.sensitivity else ()),
            f"Standard errors {ALLOWS_FOR[self.cov_type]}{clusters}",
            *self.record.references.notes(),
            *few_events,
            *notes,
            *[DELAYED_ENTRY] * (sample.entry is not None),
            *record.notes,
            *sample.notes,
            *self.record.warnings,
        ]
        return Summary(title, facts, list(tables.values()), list(tables), notes)

    @property
    def _assumptions(self) -> dict[str, str]:
        return {cov_type: ASSUMES[cov_type] for cov_type in self.record.cov_types}
