"""Whether the imbalance that calibration on a prognostic score leaves predicts an arm's events.

The score has one set of slopes for all arms. If an arm's events follow other terms, the imbalance
in those terms confounds that arm's estimate. So the arm's residual events are regressed on one
combination of the terms: that in which the arm differs from the target population.
"""

from typing import NamedTuple

import numpy as np

from wsurv._typing import Floats
from wsurv.core.sampling import SamplingDesign
from wsurv.estimators.weights.prognostic import PrognosticScore
from wsurv.estimators.weights.weighting import Weighting


class MissedConfounding(NamedTuple):
    """The size of the bias in an arm's log rate, and its standard error.

    Both are in units of the standard error of that log rate. `se` is 0 if the bias is negligible.
    """

    bias: float
    se: float


def missed_confounding(
    weighting: Weighting,
    score: PrognosticScore,
    arm: int,
    sampling: SamplingDesign,
    negligible: float,
) -> MissedConfounding | None:
    """Estimate the bias in `arm`. Return None if it has no events, or no imbalance."""
    model, own = score.model, weighting.arm == arm
    expected = own * model.weights * model.expected
    sums = np.sum([weighting.scores[pair].imbalance for pair in weighting.pairs_of(arm)], axis=0)
    gaps = np.pad(sums[1:], (score.n_arms, 0)) / (weighting.case_weights @ weighting.in_target)
    if not expected.any() or np.abs(gaps).max() < 1e-8:
        return None
    combination = model.exog @ gaps
    combination = own * (combination - expected @ combination / expected.sum())

    def se_of_sum(multiples: Floats) -> float:
        return float(np.linalg.norm(sampling.totals(model.left_out_residual * multiples)))

    se_of_rate = se_of_sum(own * weighting.weights / (expected @ weighting.weights))
    if not (spread := expected @ combination**2) * se_of_rate > 0:
        return None
    # The slope on the combination, times the arm's distance from the target along it.
    scale = gaps @ gaps / spread / se_of_rate
    if (bias := scale * abs(model.residual @ combination)) < negligible:
        return MissedConfounding(bias, 0.0)
    # The Poisson model has already fitted part of this combination, and that part adds no variance.
    fitted = model.exog @ (model.root @ ((expected * combination) @ model.exog @ model.root))
    return MissedConfounding(bias, scale * se_of_sum(combination - fitted))
