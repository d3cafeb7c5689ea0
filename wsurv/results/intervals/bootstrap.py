"""The nonparametric bootstrap of a whole analysis."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import joblib
import numpy as np
import pandas as pd

from wsurv._blas import one_blas_thread
from wsurv._parallel import run_tasks
from wsurv._typing import Floats, Ints, Seed
from wsurv.core.design import Design
from wsurv.core.notes import warn
from wsurv.core.options import choose, count, fraction, seed_of, workers
from wsurv.core.sample import Cohort
from wsurv.exceptions import EstimationError, WsurvError
from wsurv.reporting.summary import Summary
from wsurv.results.intervals.bootstrap_scales import COEFFICIENT_SCALES, Scales, percentile_cautions
from wsurv.results.wording import confidence


class BootstrapResults:
    """Estimates from resampled subjects, or resampled clusters.

    Attributes
    ----------
    reps : int
        Replicates drawn.
    failed : int
        Replicates on which the fit had no solution.
    """

    def __init__(
        self,
        estimate: pd.Series,
        outcomes: list[Floats | str],
        scales: Scales = COEFFICIENT_SCALES,
        cautions: Sequence[str] = (),
    ) -> None:
        self._estimate, self._scales, self._cautions = estimate, scales, list(cautions)
        self._failures = {at: out for at, out in enumerate(outcomes) if isinstance(out, str)}
        self._values = {at: out for at, out in enumerate(outcomes) if not isinstance(out, str)}
        self.reps, self.failed = len(outcomes), len(self._failures)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate that succeeded and a column for each estimate."""
        values = np.array(list(self._values.values()))
        return pd.DataFrame(values, list(self._values), self._estimate.index)

    @property
    def failures(self) -> pd.Series:
        """The error of each replicate that failed."""
        return pd.Series(self._failures, dtype=object)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the replicates."""
        return self.replicates.std()

    def table(self, alpha: float = 0.05, *, scale: str | None = None) -> pd.DataFrame:
        """Return the estimates with percentile intervals, and the replicates behind each.

        Parameters
        ----------
        alpha : float
        scale : str, optional
            For a hazard ratio ``"log"``, the default, or ``"ratio"``. For curves ``"survival"``,
            the default, or ``"risk"``, each with its ``"difference"``, or ``"ratio"`` for the
            risk ratio. The heading of the columns names the scale. A ratio has its ``se`` on
            the log scale.
        """
        name = next(iter(self._scales)) if scale is None else scale
        chosen = self._scales[choose("scale", name, self._scales)]
        tail = fraction("alpha", alpha) / 2
        replicates = chosen.convert(self.replicates)
        # A risk of 0 makes a ratio 0 or infinite, and nothing lies between that and a number.
        between = "nearest" if np.isinf(replicates.to_numpy()).any() else "linear"
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {
                "estimate": chosen.convert(self._estimate.to_frame().T).iloc[0],
                "se": (replicates.apply(np.log) if chosen.is_ratio else replicates).std(),
                "lower": replicates.quantile(tail, interpolation=between),
                "upper": replicates.quantile(1 - tail, interpolation=between),
                "replicates": replicates.count(),
            }
        table = pd.DataFrame({key: c.to_numpy() for key, c in columns.items()}, replicates.columns)
        return table.rename_axis(columns=chosen.heading)

    def summary(self, alpha: float = 0.05, *, scale: str | None = None) -> Summary:
        """Return `table` with the count of failures and their reasons."""
        table = self.table(alpha, scale=scale)
        facts = [("Replicates", f"{self.reps:,}"), ("Failed", f"{self.failed:,}")]
        notes = [f"{n:,} failed with: {why}" for why, n in self.failures.value_counts()[:3].items()]
        caption = f"{confidence(alpha)} percentile intervals"
        if table.columns.name:
            caption = f"{str(table.columns.name).capitalize()}, with {caption}"
        return Summary("Bootstrap", facts, [table], [caption], [*notes, *self._cautions])

    def __repr__(self) -> str:
        return str(self.summary())


def bootstrap(
    cohort: Cohort,
    estimate: pd.Series,
    statistic: Callable[[Any], Floats],
    runs: tuple[int, Seed, int | None, bool | None],
    scales: Scales = COEFFICIENT_SCALES,
    events: Floats | None = None,
) -> BootstrapResults:
    """Apply `statistic` to resamples. Each depends on the seed and its own number alone.

    `runs` holds the user's reps, rng, n_jobs and progress. `events` is the fewest effective events
    behind an estimate, for each arm.
    """
    reps, rng, n_jobs, progress = runs
    reps, n_jobs = count("reps", reps, 2), workers(n_jobs)
    # Batches are few, since each carries the data to its worker.
    n_batches = min(reps, 20 * joblib.effective_n_jobs(n_jobs))
    batches = [batch.tolist() for batch in np.array_split(np.arange(reps), n_batches)]
    task = functools.partial(
        _replicates, _numbers_only(cohort), cohort.units, statistic, seed_of(rng)
    )
    finished = run_tasks(task, batches, label="Bootstrap", n_jobs=n_jobs, progress=progress)
    outcomes = [outcome for batch in finished for outcome in batch]
    cautions = percentile_cautions(cohort, events)
    results = BootstrapResults(estimate, outcomes, scales, cautions)
    if results.failed:
        report = (
            f"{results.failed:,} of {reps:,} bootstrap replicates failed, the first with: "
            f"{results.failures.iloc[0]}"
        )
        if reps - results.failed < 2:
            raise EstimationError(report)
        warn(f"{report} The intervals rest on the others and may be too narrow.")
    if (results.replicates.isna().to_numpy().any(axis=0) & estimate.notna().to_numpy()).any():
        warn("Some estimates are undefined in some replicates; table() counts those behind each.")
    for caution in cautions:
        warn(caution)
    return results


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
    cohort: Cohort, units: Ints, statistic: Callable[[Any], Floats], seed: int, numbers: list[int]
) -> list[Floats | str]:
    outcomes: list[Floats | str] = []
    for number in numbers:
        rng = np.random.default_rng([seed, number])
        resample = cohort.resample(cohort.sampling.resample(units, rng))
        try:
            if empty := resample.empty_arms:
                raise EstimationError(f"The resample lacks the arm {cohort.label(empty[0])}.")
            outcomes.append(statistic(resample))
        except WsurvError as error:
            outcomes.append(str(error))
    return outcomes
