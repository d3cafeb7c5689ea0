"""Survival curves from models of the event hazard and of censoring.

In one arm, let m_k be a subject's fitted chance of surviving the arm's k-th event time, M_k the
product of those so far, and G_k the fitted chance of being uncensored just before it. Then

    U_k = m_k U_{k-1} + at_risk_k (survived_k - m_k) / G_k,    U_0 = 1,

imputes whether they survive it. With w the inverse-probability weight, 0 outside the arm, each
estimate is a mean over all subjects:

    aipw       w U_k - (w - 1) M_k
    aipw_cal   w U_k - (w - 1) (linear regression of U_k on the confounders)
    ipw        w survived_k / G_k
    ice        M_k

A model fits its own subjects too well, most of all those with a large weight or a rare term. The
"hc3" variances undo that: they divide each subject's residual by one minus their leverage.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.design import Design
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import ColumnCurves
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries, OutcomeModels
from wsurv.estimators.pooled_hazards import HazardModel, Periods, inflation, longest_first
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import CALIBRATED, CALIBRATED_HC3, STACKED, Variance
from wsurv.estimators.weights.weighting import Weighting
from wsurv.exceptions import DataError
from wsurv.glm.pooled import odds

# A stacked standard error costs a pass over all subjects and periods for each time.
MAX_STACKED_WORK = 200_000_000_000
# Influence is computed for as many times at once as fill this many cells.
_BLOCK_CELLS = 1 << 21


class ArmCurve(ABC):
    """One arm's curve. It changes at the arm's own event times, each of which is a period."""

    # The hazard models that the estimator rests on.
    needs: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        sample: Sample,
        weighting: Weighting,
        arm: int,
        designs: dict[str, Design],
        *,
        weighted_hazards: bool,
    ) -> None:
        self.sample, self.weighting, self.arm = sample, weighting, arm
        self.weighted_hazards = weighted_hazards
        self.rows = rows = longest_first(sample, arm)
        self._model_weights = weights = weighting.total if weighted_hazards else sample.case_weights
        self.models = {
            name: HazardModel(sample, rows, weights, designs[name], censoring=name == "censoring")
            for name in self.needs
        }
        periods = Periods.of(sample.time[rows], sample.event[rows], censoring=False)
        self.times = periods.times
        self._at_risk = np.searchsorted(-sample.time[rows], -self.times, side="right")
        self._survivors = np.searchsorted(-periods.survived, -np.arange(len(self.times)))
        total = sample.case_weights.sum()
        self._share = sample.case_weights / total
        self._own_share = weighting.total[rows] / total

    @abstractmethod
    def _contributions(self) -> Iterator[Floats]:
        """Yield, period by period, a fresh array of terms whose sum is the estimate."""

    @abstractmethod
    def _influence(self, periods: Ints, contributions: Floats, hc3: bool) -> Floats:
        """Return the influence of the sums, (subject, period), with their divisor held fixed."""

    def _influence_terms(self, hc3: bool) -> Iterator[Floats]:
        """Yield, period by period, the `contributions` to pass to `_influence`."""
        return self._contributions()

    @cached_property
    def survival(self) -> Floats:
        """The curve after 0, 1, ... periods."""
        return np.array([1.0, *(terms.sum() for terms in self._contributions())])

    def columns(self, passed: Ints, hc3: bool) -> Iterator[Floats]:
        """Yield the influence after each of the sorted numbers of periods `passed`."""
        distinct, repeats = np.unique(passed, return_counts=True)
        columns = self._period_columns(distinct[distinct > 0] - 1, hc3)
        for number, count in zip(distinct, repeats.tolist(), strict=True):
            column = next(columns) if number else np.zeros(self.sample.nobs)
            yield from itertools.repeat(column, count)

    def _period_columns(self, periods: Ints, hc3: bool) -> Iterator[Floats]:
        chosen = _at(self._influence_terms(hc3), periods)
        for block in row_blocks(len(periods), 1, max(_BLOCK_CELLS // self.sample.nobs, 8)):
            terms = np.stack(list(itertools.islice(chosen, block.stop - block.start)))
            for column in self._influence(periods[block], terms.T, hc3).T:
                # This allows for the divisor, the sum of the sampling weights.
                yield column - self._share * column.sum()

    @cached_property
    def _inflation(self) -> Floats:
        """The "hc3" factor on each residual of `rows`, from its leverage in the outcome model."""
        return inflation(self.models["outcome"].terms[self.rows], self._model_weights[self.rows])

    @cached_property
    def _censorings_before(self) -> Ints:
        return np.searchsorted(self.models["censoring"].periods.times, self.times)

    def _censoring_weights(self) -> Iterator[Floats]:
        """Yield 1 / G for those at risk in each period. The next step overwrites it."""
        model = self.models["censoring"]
        linear, weights, done = model.linear[self.rows], np.ones(len(self.rows)), 0
        for at_risk, before in zip(self._at_risk, self._censorings_before, strict=True):
            weights = weights[:at_risk]
            for intercept in model.intercepts[done:before]:
                weights *= 1 + odds(linear[:at_risk] + intercept)
            done = before
            yield weights

    def _imputed(self) -> Iterator[Floats]:
        """Yield the imputed survival U of the arm's `rows` in each period."""
        imputed: Floats = np.ones(len(self.rows))
        for period, weights in enumerate(self._censoring_weights()):
            survival = self.models["outcome"].survival(period, self.rows)
            at_risk, survivors = len(weights), self._survivors[period]
            imputed = imputed * survival
            imputed[:survivors] += weights[:survivors] * (1 - survival[:survivors])
            imputed[survivors:at_risk] -= weights[survivors:] * survival[survivors:at_risk]
            yield imputed

    def _predicted(self) -> Iterator[Floats]:
        """Yield the predicted survival M of all subjects in each period."""
        predicted: Floats = np.ones(self.sample.nobs)
        for period in range(len(self.times)):
            predicted = predicted * self.models["outcome"].survival(period)
            yield predicted

    def _through_weights(self, derivative: Floats, variance: Variance) -> Floats:
        """Turn derivatives in the weights of `rows` into influence, by way of the propensity."""
        return self.weighting.influence_map(self.arm, variance)(derivative[np.argsort(self.rows)])


class Augmented(ArmCurve):
    """The doubly robust estimator. Its influence takes every fitted model as known."""

    needs = ("censoring", "outcome")

    def _contributions(self) -> Iterator[Floats]:
        return self._influence_terms(hc3=False)

    def _influence_terms(self, hc3: bool) -> Iterator[Floats]:
        on_residual = self._own_share * (self._inflation if hc3 else 1.0)
        on_prediction = self._share.copy()
        on_prediction[self.rows] -= on_residual
        for imputed, predicted in zip(self._imputed(), self._predicted(), strict=True):
            terms = on_prediction * predicted
            terms[self.rows] += on_residual * imputed
            yield terms

    def _influence(self, periods: Ints, contributions: Floats, hc3: bool) -> Floats:
        return contributions


class Calibrated(ArmCurve):
    """The "aipw_cal" estimator: the mean of the imputed survival under calibrated weights.

    Those weights balance the confounders, so the regression on them adds nothing to the estimate.
    It enters only the influence.
    """

    needs = ("censoring", "outcome")

    def _contributions(self) -> Iterator[Floats]:
        return (self._own_share * imputed for imputed in self._imputed())

    def _influence(self, periods: Ints, contributions: Floats, hc3: bool) -> Floats:
        derivative = contributions / self.weighting.total[self.rows, None]
        return self._through_weights(derivative, CALIBRATED_HC3 if hc3 else CALIBRATED)

    def imputed_survival(self, period: int) -> Floats:
        """Return the imputed survival U of the arm's subjects, in the order of the sample."""
        return next(_at(self._imputed(), np.array([period])))[np.argsort(self.rows)]


class Stacked(ArmCurve):
    """An estimator whose influence allows for its one hazard model and the propensity fit."""

    def columns(self, passed: Ints, hc3: bool) -> Iterator[Floats]:
        n_periods = self.models[self.needs[0]].periods.size
        n_times = len(np.unique(passed))
        if self.sample.nobs * n_periods * n_times > MAX_STACKED_WORK:
            raise DataError(
                f"Stacked standard errors at {n_times:,} times, for {self.sample.nobs:,} subjects "
                f"and {n_periods:,} periods, pass the cap of {MAX_STACKED_WORK:,} on their "
                "product. Ask for fewer times, coarsen time with wsurv.discretize, or use "
                "method='aipw'."
            ).coded("work_limit")
        return super().columns(passed, hc3)

    def _through_hazards(self, derivative: Floats) -> Floats:
        """Turn derivatives in the hazard model's weights of `rows` into influence."""
        if self.weighted_hazards:
            return self._through_weights(derivative, STACKED)
        influence = np.zeros((self.sample.nobs, derivative.shape[1]))
        influence[self.rows] = self.sample.case_weights[self.rows, None] * derivative
        return influence


class InverseWeighted(Stacked):
    """The survivors, weighted for treatment and censoring. The weights are not normalised."""

    needs = ("censoring",)

    @cached_property
    def _inflation(self) -> Floats:
        """Without an outcome model, the leverage is that of the terms behind both weights."""
        basis = self.weighting.basis(self.weighting.pairs_of(self.arm)[0])
        terms = [basis.design_operator[self.rows][:, 1:], self.models["censoring"].terms[self.rows]]
        return inflation(np.hstack(terms), self.weighting.total[self.rows])

    def _contributions(self) -> Iterator[Floats]:
        for weights, survivors in zip(self._censoring_weights(), self._survivors, strict=True):
            terms = np.zeros(len(self.rows))
            terms[:survivors] = self._own_share[:survivors] * weights[:survivors]
            yield terms

    def _influence(self, periods: Ints, contributions: Floats, hc3: bool) -> Floats:
        left = slice(self._survivors[periods[0]])
        derivative = self.models["censoring"].sensitivity(
            self.rows[left], contributions[left], self._censorings_before[periods]
        )
        direct = contributions / self.weighting.total[self.rows, None]
        if self.weighted_hazards:
            influence = self._through_weights(direct + derivative, STACKED)
        else:
            influence = self._through_weights(direct, STACKED) + self._through_hazards(derivative)
        if hc3:
            # Without an outcome model there is no residual, so the whole influence is inflated.
            influence -= np.outer(self._share, influence.sum(axis=0))
            influence[self.rows] *= self._inflation[:, None]
        return influence


class Standardized(Stacked):
    """The mean of everyone's predicted survival."""

    needs = ("outcome",)

    def _contributions(self) -> Iterator[Floats]:
        return (self._share * predicted for predicted in self._predicted())

    def _influence(self, periods: Ints, contributions: Floats, hc3: bool) -> Floats:
        derivative = self.models["outcome"].sensitivity(slice(None), contributions, periods + 1)
        if hc3:
            derivative *= self._inflation[:, None]
        return contributions - self._through_hazards(derivative)


def _at(series: Iterator[Floats], positions: Ints) -> Iterator[Floats]:
    """Yield the items at increasing `positions`, and go no further than the last."""
    for gap in np.diff(positions, prepend=-1).tolist():
        yield next(itertools.islice(series, gap - 1, None))


class AIPWCurves(ColumnCurves):
    """Both arms' curves on the common grid of event times."""

    def __init__(
        self, sample: Sample, risk: RiskTable, arms: list[ArmCurve], variance: Variance
    ) -> None:
        super().__init__(sample, risk)
        self.arms, self._hc3 = arms, variance.hc3
        self._passed = [np.cumsum(arm.events > 0, dtype=np.intp) for arm in risk.arms]
        self.series = [_ImputedSeries(risk, arm) for arm in arms if isinstance(arm, Calibrated)]

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([curve.survival[self._passed[curve.arm][steps]] for curve in self.arms])

    def columns(self, arm: int, steps: Ints) -> Iterator[Floats]:
        return self.arms[arm].columns(self._passed[arm][steps], self._hc3)


class _ImputedSeries(AugmentedSeries):
    """The outcome regressions of `Calibrated`. They are fitted only if the user asks for them."""

    def __init__(self, risk: RiskTable, curve: Calibrated) -> None:
        super().__init__(risk, curve.weighting, curve.arm, OutcomeModels(), "survival")
        self._curve, self._passed = curve, np.cumsum(risk.arms[curve.arm].events > 0)

    def response(self, step: int) -> Floats:
        return self._curve.imputed_survival(self._passed[step] - 1)
