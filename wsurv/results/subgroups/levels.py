"""The fit within each level of a subgroup variable."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsurv._typing import Bools, Ints
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.leverage import mean_leverage
from wsurv.exceptions import EstimationError, WsurvError
from wsurv.inputs.cohort.groups import Grouping
from wsurv.inputs.cohort.narrowing import narrowed
from wsurv.results.outcome import OutcomeResults
from wsurv.results.record import OutcomeFit

# The level of the subjects whose value is missing.
MISSING = "(missing)"
# Past this mean leverage, exact weights are near to having no solution.
_STRAINED = 0.4


@dataclass(frozen=True, eq=False)
class Level:
    """The `rows` of the sample that have one `value`. Without `results`, `notes` say why."""

    value: Any
    rows: Ints
    results: OutcomeResults | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Analysis:
    """A way to fit parts of `sample` in silence. `reused` is whether the model has a propensity."""

    sample: Sample
    run: Callable[[Sample], OutcomeResults]
    penalized: bool
    reused: bool

    def overall(self, fit: Callable[[], OutcomeResults]) -> Level:
        return self._level(None, np.arange(self.sample.nobs), fit)

    def levels(self, grouping: Grouping) -> Iterator[Level]:
        for code, value in enumerate(grouping.levels):
            kept, unweighted = grouping.codes == code, grouping.unweighted_codes == code
            yield self._level(
                value, np.flatnonzero(kept), functools.partial(self._fit, kept, unweighted)
            )
        if (missing := np.flatnonzero(grouping.codes < 0)).size:
            yield Level(MISSING, missing, None, ("Not estimated: these subjects are in no level.",))

    def _fit(self, kept: Bools, unweighted: Bools) -> OutcomeResults:
        sample = self.sample
        followed = kept if sample.entry is None else kept & (sample.entry < sample.time)
        for arm in range(sample.n_arms):
            if not followed[sample.arm == arm].any():
                raise EstimationError(f"Nobody here is followed in the arm {sample.label(arm)}.")
        why = "outside the subgroup"
        return self.run(
            narrowed(sample, kept, why, penalized=self.penalized, unweighted=unweighted)
        )

    def _level(self, value: Any, rows: Ints, fit: Callable[[], OutcomeResults]) -> Level:
        try:
            results = fit()
        except WsurvError as error:
            why = str(error).replace("fit_regularized", "regularized=True")
            return Level(value, rows, None, (f"Not estimated. {why}",))
        return Level(
            value, rows, results, (*results.record.warnings, *self._strain(results.record))
        )

    def _strain(self, record: OutcomeFit) -> Iterator[str]:
        if record.method != "cal_lin" or (leverage := mean_leverage(record.weighting)) < _STRAINED:
            return
        where = "Fit the propensity score with" if self.reused else "Pass"
        yield (
            f"Exact calibration only just has a solution (mean leverage {leverage:.2f}), which "
            f'widens the interval. {where} method="cal_ridge": it allows a small imbalance, and '
            "often gives a much shorter one."
        )
