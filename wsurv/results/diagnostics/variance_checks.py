"""Whether the chosen variance is likely to be too narrow on the data at hand.

Each limit is about where the coverage of 95% intervals falls to 0.90 in simulations.
"""

from collections.abc import Iterator

import numpy as np

from wsurv.core.notes import Note
from wsurv.core.sample import Cohort
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.diagnostics.leverage import fitted_terms, mean_leverage
from wsurv.estimators.weights.weighting import Weighting
from wsurv.results.diagnostics.checks import Check, in_arm, in_variance, named

_WIDENED = "calibrated_hc3"
_MOST_LEVERAGE = {
    "calibrated": 0.15,
    "stacked": 0.5,
    "survival_robust": 0.7,
    "model_based": 0.7,
    _WIDENED: 1.0,
}
# The effective subjects that an arm needs, unless the variance is widened for leverage.
_FEWEST = 15
# With this many effective subjects for each term, a fit does not pay for finding the leverage.
_AMPLE = 50
# Weights may be read as counts if that leaves this share of the standard error.
_NEARLY_COUNTS = 0.95


def variance_checks(
    cohort: Cohort, weighting: Weighting, cov_type: str, offered: tuple[str, ...], *, quick: bool
) -> list[Check]:
    """Check `cov_type`, of those `offered`. `quick` skips what is costly and likely to hold."""
    return named(_checks(weighting, cov_type, offered, quick), cohort)


def _checks(
    weighting: Weighting, cov_type: str, offered: tuple[str, ...], quick: bool
) -> Iterator[Check]:
    weights = [weighting.total[rows] for rows in weighting.rows]
    sizes = [effective_size(own) for own in weights]
    if cov_type == "survival_naive":
        share = np.sqrt(sum(1 / own.sum() for own in weights) / sum(1 / size for size in sizes))
        advice = Note(
            "weights read as counts",
            'cov_type="{cov_type}" reads each weight as a count of identical subjects. Unless it '
            "is one, standard errors are too small, here about {share:.0%} of what the spread of "
            "the weights calls for.",
            "Fit again without cov_type.",
            cov_type=cov_type,
            share=share,
        )
        yield Check("variance", float(share), _NEARLY_COUNTS, in_variance(cov_type), advice, True)
    n_terms = len(fitted_terms(weighting) or ())
    if cov_type not in _MOST_LEVERAGE or not n_terms:
        return
    arm = min(weighting.reweighted, key=sizes.__getitem__)
    if quick and (cov_type == _WIDENED or sizes[arm] >= _AMPLE * (n_terms + 1)):
        return
    leverage, most = mean_leverage(weighting), _MOST_LEVERAGE[cov_type]
    advice = Note(
        "narrow variance",
        'Intervals from cov_type="{cov_type}" are likely to be too narrow: the arm {arm:arm} has '
        "{size:,.0f} effective subjects for {n_terms:,} term{n_terms:s}, and the mean leverage "
        "is {leverage:.2f}.",
        _remedy(weighting, offered),
        cov_type=cov_type,
        arm=arm,
        size=sizes[arm],
        n_terms=n_terms,
        leverage=leverage,
    )
    yield Check("leverage", min(leverage, 1.0), most, in_variance(cov_type), advice)
    fewest = 0 if cov_type == _WIDENED else _FEWEST
    yield Check("variance", sizes[arm], fewest, in_arm(arm), advice, least=True)


def _remedy(weighting: Weighting, offered: tuple[str, ...]) -> str:
    if _WIDENED in offered:
        return f'Fit again with cov_type="{_WIDENED}", which allows for that.'
    if weighting.estimand == "ato":
        return "Use fewer terms, or bootstrap()."
    if weighting.probabilities is not None:
        return "Pass confounders= and call a plain fit(), whose variance allows for that."
    return f'Call fit("cal_lin", "{_WIDENED}"), which allows for that.'
