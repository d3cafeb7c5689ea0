"""How the hazard ratio changes over time: the score of a trend, and a smoothed estimate.

Both multiply each step of the Breslow-Peto equation by a factor: a function of time, or a kernel.
Their variances allow for the weights in the same way as that of the log hazard ratio theta.
"""

import copy
from dataclasses import dataclass

import numpy as np

from wsurv._typing import Floats
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.few_events import squared_events
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.estimators.risk import ratio
from wsurv.estimators.variances import Variance
from wsurv.exceptions import EstimationError

# A window with fewer effective events in an arm gives no estimate.
_FEWEST = 5


@dataclass(frozen=True, eq=False)
class _Reweighted(BreslowPeto):
    """The score with each step times its `factor`, less `projection` times the plain score."""

    factor: Floats
    projection: Floats

    def gains(self, arm: int, theta: Floats, steps: slice = slice(None)) -> Floats:
        gains = super().gains(arm, theta, steps)
        gains[1:] = gains[1:] * self.factor[steps] - self.projection @ gains[1:]
        return gains

    def score(self, theta: Floats) -> Floats:
        return np.sum([self.gains(a, theta)[1:] @ x for a, x in enumerate(self.events)], axis=0)

    def information(self, theta: Floats) -> Floats:
        return self.event_covariance(theta, self.at_risk * self.fitted_hazard(theta))


def _with_factor(score: WeightedScore, factor: Floats, projection: Floats) -> WeightedScore:
    changed = copy.copy(score)
    changed.equation = _Reweighted(
        score.equation.at_risk, score.equation.events, factor, projection
    )
    return changed


def _scaled(equation: BreslowPeto, factor: Floats) -> BreslowPeto:
    """Return the equation with each step times a `factor` that is 0 or more."""
    return BreslowPeto(equation.at_risk * factor, equation.events * factor)


def pooled_risk(equation: BreslowPeto) -> Floats:
    """Return one minus the Kaplan-Meier curve of all arms together, just before each step."""
    hazard = ratio(equation.events.sum(axis=0), equation.at_risk.sum(axis=0))
    return 1 - np.append(1.0, np.cumprod(1 - hazard)[:-1])


def trend_score(score: WeightedScore, theta: Floats, time_scale: Floats) -> WeightedScore:
    """Return the score of a slope of theta in `time_scale`, less what the fit of theta explains.

    `time_scale` is a function of time that is 0 or more, with a value for each step.
    """
    equation = score.equation
    crossed = _scaled(equation, time_scale).information(theta)
    return _with_factor(score, time_scale, np.linalg.solve(equation.information(theta), crossed).T)


def smoothed(
    score: WeightedScore, variance: Variance, span: float, points: int = 41
) -> tuple[Floats, Floats, Floats]:
    """Return times, and theta with its standard error at each, of shape (time, ratio).

    Each estimate weights the steps by an Epanechnikov kernel over a share `span` of the events.
    """
    equation, size = score.equation, len(score.arms) - 1
    events = equation.events.sum(axis=0) * score.risk.shared[: equation.n_steps]
    place = (np.cumsum(events) - events / 2) / events.sum()
    used = np.flatnonzero(events)
    nearest = np.searchsorted(place[used], np.linspace(0, 1, points))
    steps = np.unique(used[np.minimum(nearest, len(used) - 1)])
    squares = np.stack([squared_events(arm) for arm in score.risk.arms])[:, : equation.n_steps]
    estimate, se = np.full((2, len(steps), size), np.nan)
    for row, step in enumerate(steps):
        kernel = np.maximum(1 - ((place - place[step]) / (span / 2)) ** 2, 0) * (events > 0)
        if ratio((equation.events @ kernel) ** 2, squares @ kernel**2).min() < _FEWEST:
            continue
        local = _scaled(equation, kernel)
        try:
            theta = local.solve()
        except EstimationError:
            continue
        inverse = np.linalg.inv(local.information(theta))
        spread = _with_factor(score, kernel, np.zeros((size, size))).covariance(theta, variance)
        estimate[row], se[row] = theta, np.sqrt(np.maximum(np.diag(inverse @ spread @ inverse), 0))
    return score.risk.times[steps - 1], estimate, se
