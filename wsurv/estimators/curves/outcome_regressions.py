"""Weighted means augmented by an outcome regression at each time: "cal" and its lasso forms."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wsurv._parallel import track
from wsurv._typing import Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import ColumnCurves
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Weighting
from wsurv.exceptions import DataError
from wsurv.glm.regression import (
    LassoRegression,
    PenalizedDesign,
    PlainRegression,
    Regression,
    RegressionFit,
)

# A group lasso holds the responses of all times at once. This caps subjects times event times.
MAX_GROUP_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class OutcomeModels:
    """The kind of outcome regression: `penalized` is None for unpenalised ones."""

    penalized: PenalizedDesign | None = None
    logistic: bool = False
    grouped: bool = False

    def regression(self, weighting: Weighting, arm: int) -> Regression:
        (pair,) = weighting.pairs_of(arm)
        rows, weights = weighting.rows[arm], weighting.regression_weights(pair)
        if self.penalized is not None:
            return LassoRegression(self.penalized, rows, weights, grouped=self.grouped)
        return PlainRegression(weighting.basis(pair), rows, weights, weighting.scores[pair].ridge)


class AugmentedSeries:
    """One arm's augmented mean at each step, of imputed survival or of being at risk.

    The estimate is ``(sum(w y) + sum(shortfall * prediction)) / sum(w)``, where w is the weight, y
    the response, and the shortfall a subject's weight in the target population less that in the
    weighted arm. Models are fitted when first needed, and steps with the same response share one.
    """

    def __init__(
        self, risk: RiskTable, weighting: Weighting, arm: int, models: OutcomeModels, outcome: str
    ) -> None:
        self.arm, self.models, self.outcome = arm, models, outcome
        self._risk = risk.arms[arm]
        self._total = self._risk.at_risk[0]
        self._shortfall = weighting.shortfall(arm)
        self._target = weighting.case_weights * weighting.in_target
        # The arm that is the target population itself needs no model.
        self.regression = models.regression(weighting, arm) if arm in weighting.reweighted else None
        self.fits: dict[int, RegressionFit] = {}

        steps = np.arange(len(self._risk.events))
        if outcome == "survival":
            self._plain, changes = self._risk.survival, self._risk.events > 0
        else:
            self._plain = self._risk.at_risk / self._risk.at_risk[0]
            # Compare head counts, since sums of weights can change by rounding when nobody leaves.
            changes = np.diff(self._risk.head_counts[0], prepend=0) < 0
        # For each step, the first step that has the same response, and so the same model.
        self.first_alike = np.maximum.accumulate(steps * changes)
        self._varies = (self.first_alike > 0) & (self._plain > 0)

    def response(self, step: int) -> Floats:
        if self.outcome == "survival":
            return self._risk.imputed_survival(step)
        return (self._risk.step >= step).astype(float)

    def fit(self, steps: Ints) -> None:
        """Make sure that the models of these steps are fitted."""
        if self.regression is None:
            return
        if self.models.grouped:
            steps = np.arange(len(self._varies))
        wanted = np.setdiff1d(self.first_alike[steps[self._varies[steps]]], list(self.fits))
        blocks = row_blocks(len(wanted), len(self._target), cells=1 << 20)
        if self.models.grouped and wanted.size:
            if len(wanted) * len(self._target) > MAX_GROUP_CELLS:
                raise DataError(
                    f"A group lasso over {len(wanted):,} times and {len(self._target):,} subjects "
                    f"passes the cap of {MAX_GROUP_CELLS:,} on their product. Coarsen time with "
                    "wsurv.discretize, or choose a method without _group."
                ).coded("work_limit")
            blocks = [slice(None)]
        # A lasso shows its own progress.
        progress = None if self.models.penalized is None else False
        for block in track(blocks, label="Outcome models", progress=progress):
            responses = np.column_stack([self.response(step) for step in wanted[block]])
            fits = self.regression.fit(responses, logistic=self.models.logistic)
            self.fits.update(zip(wanted[block].tolist(), fits, strict=True))

    def linear_fallbacks(self, steps: Ints) -> Ints:
        """Return those of `steps` where a logistic model was wanted and had no fit."""
        if not self.models.logistic:
            return steps[:0]
        self.fit(steps)
        linear = [step for step, fit in self.fits.items() if not fit.logistic]
        return steps[np.isin(self.first_alike[steps], linear)]

    def columns(self, steps: Ints) -> Iterator[tuple[float, Floats]]:
        """Yield the estimate and its influence at each step."""
        self.fit(steps)
        for step, alike in itertools.groupby(self.first_alike[steps].tolist()):
            yield from itertools.repeat(self._column(step), len(list(alike)))

    def _column(self, step: int) -> tuple[float, Floats]:
        terms = np.zeros(len(self._target))
        if not self._varies[step]:
            return float(self._plain[step]), terms
        if self.regression is not None:
            terms = self._shortfall * self.regression.predict(self.fits[step])
        terms[self._risk.rows] += self._risk.weights * self.response(step)
        total = self._total
        estimate = float(terms.sum() / total)
        return estimate, (terms - self._target * estimate) / total

    def estimate(self, steps: Ints) -> Floats:
        return np.array([estimate for estimate, _ in self.columns(steps)])


class AugmentedCurves(ColumnCurves):
    """Survival curves with an outcome regression at each event time of each arm."""

    def __init__(
        self, sample: Sample, risk: RiskTable, weighting: Weighting, models: OutcomeModels
    ) -> None:
        super().__init__(sample, risk)
        self.series = [
            AugmentedSeries(risk, weighting, arm, models, "survival")
            for arm in range(len(risk.arms))
        ]

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([series.estimate(steps) for series in self.series])

    def columns(self, arm: int, steps: Ints) -> Iterator[Floats]:
        return (influence for _, influence in self.series[arm].columns(steps))
