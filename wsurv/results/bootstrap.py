"""The nonparametric bootstrap of a whole analysis."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import joblib
import numpy as np
import pandas as pd

from wsurv._blas import one_blas_thread
from wsurv._parallel import run_tasks
from wsurv._typing import Floats, Ints, Seed
from wsurv.core.design import Design
from wsurv.core.notes import Note, plain, warn
from wsurv.core.options import choose, count, read_alpha, seed_of, workers
from wsurv.core.public import Public
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators import few_clusters
from wsurv.estimators.few_events import FEW
from wsurv.exceptions import EstimationError, WsurvError
from wsurv.inference.quantities import HAZARD, Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.sources import OneFit
from wsurv.inference.wording import confidence
from wsurv.rendering.summary import Summary

# Percentile intervals need this many clusters, and half as many in each arm.
_FEWEST_CLUSTERS = 30
# The user's reps, rng, n_jobs and progress.
Runs = tuple[int, Seed, int | None, bool | None]


@dataclass(frozen=True, eq=False)
class Scale:
    """The `quantities` that a value of ``scale=`` tabulates, with their `index` and `heading`.

    With `log`, a ratio is shown as its log. Its standard error is on the log scale either way.
    """

    heading: str | None
    index: pd.Index
    quantities: Sequence[Quantity] = ()
    log: bool = False

    @property
    def is_ratio(self) -> bool:
        return not self.log and any(quantity.is_ratio for quantity in self.quantities)


class BootstrapResults(Public):
    """Estimates from resampled subjects or clusters. A target trial resamples whole people.

    Attributes
    ----------
    reps : int
        Replicates drawn.
    failed : int
        Replicates on which the fit had no solution.
    """

    def __init__(
        self,
        estimate: Floats,
        outcomes: list[Floats | str],
        scales: Mapping[str, Scale],
        cautions: Sequence[str],
    ) -> None:
        # The estimate and each replicate hold the values of all scales, end to end.
        self._estimate, self._scales, self._cautions = estimate, scales, list(cautions)
        self._failures = {at: out for at, out in enumerate(outcomes) if isinstance(out, str)}
        self._values = {at: out for at, out in enumerate(outcomes) if not isinstance(out, str)}
        self.reps, self.failed = len(outcomes), len(self._failures)

    def _on(self, name: str | None) -> tuple[Scale, Floats, pd.DataFrame]:
        """Return a scale, by default the first, with its estimates and its replicates."""
        names = list(self._scales)
        place = 0 if name is None else names.index(choose("scale", name, names))
        scale, ends = self._scales[names[place]], [len(x.index) for x in self._scales.values()]
        values = np.split(np.array([self._estimate, *self._values.values()]), np.cumsum(ends), 1)
        own = np.exp(values[place]) if scale.is_ratio else values[place]
        return scale, own[0], pd.DataFrame(own[1:], list(self._values), scale.index)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate that succeeded and a column for each estimate."""
        return self._on(None)[2]

    @property
    def failures(self) -> pd.Series:
        """The error of each replicate that failed."""
        return pd.Series(self._failures, dtype=object)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the replicates, and for a ratio of their logs."""
        return self.table()["se"].rename(None)

    def table(self, alpha: float = 0.05, *, scale: str | None = None) -> pd.DataFrame:
        """Return the estimates with percentile intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        scale : str, optional
            For a hazard ratio ``"log"``, the default, or ``"ratio"``. For curves ``"survival"``,
            the default, or ``"risk"``, each with its ``"difference"``, or ``"ratio"`` for the
            risk ratio. After ``bootstrap(kind=)`` it is ``"difference"`` or ``"ratio"`` of that
            measure, and the default is the one that the kind names.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and the ``replicates`` behind each, under a
            heading that names the scale. A ratio has its ``se`` on the log scale.
        """
        chosen, estimate, replicates = self._on(scale)
        tail = read_alpha(alpha) / 2
        # A risk of 0 makes a ratio 0 or infinite. One cannot interpolate towards infinity, so take
        # the nearest replicate then.
        between = "nearest" if np.isinf(replicates.to_numpy()).any() else "linear"
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {
                "estimate": estimate,
                "se": (replicates.apply(np.log) if chosen.is_ratio else replicates).std(),
                "lower": replicates.quantile(tail, interpolation=between),
                "upper": replicates.quantile(1 - tail, interpolation=between),
                "replicates": replicates.count(),
            }
        table = pd.DataFrame({key: np.asarray(x) for key, x in columns.items()}, chosen.index)
        return table.rename_axis(columns=chosen.heading)

    def summary(self, alpha: float = 0.05, *, scale: str | None = None) -> Summary:
        """Return `table` with the count of failures and their reasons.

        Parameters
        ----------
        alpha, scale
            As in `table`.

        Returns
        -------
        Summary
        """
        table = self.table(alpha, scale=scale)
        facts = [("Replicates", f"{self.reps:,}"), ("Failed", f"{self.failed:,}")]
        notes = [f"{n:,} failed with: {why}" for why, n in self.failures.value_counts()[:3].items()]
        caption = f"{confidence(alpha)} percentile intervals"
        if table.columns.name:
            caption = f"{str(table.columns.name).capitalize()}, with {caption}"
        return Summary("Bootstrap", facts, [table], [caption], [*notes, *self._cautions])

    def __repr__(self) -> str:
        return str(self.summary())


def bootstrap_quantities(
    record: OutcomeFit, scales: Mapping[str, Scale], runs: Runs, events: Floats
) -> BootstrapResults:
    """Refit `record` on resamples.

    `events` is each arm's smallest effective number of events behind any of the estimates.
    """
    quantities = [quantity for scale in scales.values() for quantity in scale.quantities]
    statistic = functools.partial(_replicate, record.refit, quantities)
    return _run(record.origin, _values(record, quantities), statistic, runs, scales, events)


def _values(record: OutcomeFit, quantities: Sequence[Quantity]) -> Floats:
    fit = OneFit(record)
    values = [fit.values(quantity).ravel() for quantity in quantities]
    if quantities[0].measure == HAZARD and not np.isfinite(values[0]).all():
        raise EstimationError(
            "An arm has no events, so the ratio is not finite and cannot be resampled. The fit's "
            "own limits allow for that."
        ).coded("no_estimate")
    return np.concatenate(values)


def _replicate(
    refit: Callable[[Sample], Any], quantities: Sequence[Quantity], sample: Sample
) -> Floats:
    return _values(refit(sample).record, quantities)


def bootstrap(
    cohort: Cohort, estimate: pd.Series, statistic: Callable[[Any], Floats], runs: Runs
) -> BootstrapResults:
    """Apply `statistic`, which gives the coefficients `estimate`, to resamples of `cohort`."""
    scales = {"log": Scale(None, estimate.index)}
    return _run(cohort, estimate.to_numpy(), statistic, runs, scales, None)


def _run(
    cohort: Cohort,
    estimate: Floats,
    statistic: Callable[[Any], Floats],
    runs: Runs,
    scales: Mapping[str, Scale],
    events: Floats | None,
) -> BootstrapResults:
    """Run the resamples. Each depends only on the seed and its number, and not on the workers."""
    reps, rng, n_jobs, progress = runs
    reps, n_jobs = count("reps", reps, 2), workers(n_jobs)
    # Batches are few, since each carries the data to its worker.
    n_batches = min(reps, 20 * joblib.effective_n_jobs(n_jobs))
    batches = [batch.tolist() for batch in np.array_split(np.arange(reps), n_batches)]
    task = functools.partial(
        _replicates, _numbers_only(cohort), cohort.sampling_groups, statistic, seed_of(rng)
    )
    finished = run_tasks(task, batches, label="Bootstrap", n_jobs=n_jobs, progress=progress)
    outcomes = [outcome for batch in finished for outcome in batch]
    cautions = list(_percentile_cautions(cohort, events))
    results = BootstrapResults(estimate, outcomes, scales, [x.text(cohort) for x in cautions])
    if results.failed:
        report = (
            f"{results.failed:,} of {reps:,} bootstrap replicates failed, the first with: "
            f"{results.failures.iloc[0]}"
        )
        if reps - results.failed < 2:
            raise EstimationError(report).coded("failed_resamples")
        report += " The intervals rest on the others and may be too narrow."
        warn(plain("failed_resamples", report))
    undefined = results.replicates.isna().to_numpy().any(axis=0)
    if (undefined & ~np.isnan(estimate[: len(undefined)])).any():
        finding = "Some estimates are undefined in some replicates;"
        warn(Note("undefined_in_resamples", finding, "table() counts those behind each."))
    for caution in cautions:
        warn(caution, cohort)
    return results


def _percentile_cautions(cohort: Cohort, events: Floats | None) -> Iterator[Note]:
    """Say why percentile intervals may be too narrow."""
    if events is not None and events.min() < FEW:
        yield Note(
            "few_events_to_resample",
            "Some estimates rest on few events in the arm {arm:arm} ({events:.3g} in effect). A "
            "resample cannot hold events that did not happen, so percentile intervals are too "
            "narrow.",
            "The fit's own intervals allow for few events.",
            arm=int(np.argmin(events)),
            events=events.min(),
        )
    if cohort.cluster is None:
        return
    rows = [cohort.members(arm) for arm in range(cohort.n_arms)]
    fewest = min(few_clusters.clusters_by_arm(cohort.cluster, rows))
    if min(cohort.cluster.max() + 1, 2 * fewest) < _FEWEST_CLUSTERS:
        yield Note(
            "few_clusters_to_resample",
            "With {n:,} {clusters}, and {fewest:,} in one of the arms, percentile intervals are "
            "too narrow.",
            "" if events is None else "The fit's own intervals allow for few {clusters}.",
            n=cohort.cluster.max() + 1,
            fewest=fewest,
        )


def _numbers_only(cohort: Cohort) -> Cohort:
    """Return what a worker needs of `cohort`: no index labels, raw columns or excluded rows."""
    designs: dict[str, Any] = {
        field.name: replace(value, recipe=None)
        for field in fields(cohort)
        if isinstance(value := getattr(cohort, field.name), Design)
    }
    return replace(cohort, index=pd.RangeIndex(cohort.nobs), source=None, **designs)


@one_blas_thread()
def _replicates(
    cohort: Cohort, groups: Ints, statistic: Callable[[Any], Floats], seed: int, numbers: list[int]
) -> list[Floats | str]:
    outcomes: list[Floats | str] = []
    for number in numbers:
        rng = np.random.default_rng([seed, number])
        resample = cohort.resample(cohort.sampling.resample(groups, rng))
        try:
            if empty := resample.empty_arms:
                message = f"The resample lacks the arm {cohort.label(empty[0])}."
                raise EstimationError(message).coded("empty_arm")
            outcomes.append(statistic(resample))
        except WsurvError as error:
            outcomes.append(str(error))
    return outcomes
