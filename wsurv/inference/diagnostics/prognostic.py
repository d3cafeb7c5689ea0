"""When to turn to weights calibrated on a prognostic score, and when not to trust them."""

import itertools
from collections.abc import Iterator

from scipy.special import ndtri

from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.balance import FALSE_ALARM, effective_size
from wsurv.estimators.weights.extremes import AMPLE, mean_leverage
from wsurv.estimators.weights.missed_confounding import missed_confounding
from wsurv.estimators.weights.weighting import Weighting
from wsurv.inference.checks import Check, in_arm

# From this mean leverage on, the default interval is about a third longer than it need be.
_STRAINED = 0.4
# A bias of this many standard errors lowers the coverage of a 95% interval to 0.92.
_MOST_BIAS = 0.5


def long_interval_notes(weighting: Weighting, *, exact: bool) -> Iterator[Note]:
    """Say if balancing every term lengthens the intervals much. The outcome has no part in this."""
    n_terms = len(weighting.basis(weighting.pairs[0]).design.names)
    size = min(effective_size(weighting.total[weighting.rows[x]]) for x in weighting.reweighted)
    if not n_terms or size >= AMPLE * (n_terms + 1):
        return
    if (leverage := mean_leverage(weighting)) >= _STRAINED:
        advice = 'With confounders=, method="cal_prognostic" usually gives much shorter ones'
        if exact:
            advice += ', and method="cal_ridge" somewhat shorter ones without using the outcome'
        yield Note(
            "long_intervals",
            "To balance every term, the weights lean on few {subjects} (mean leverage "
            "{leverage:.2f}), which lengthens the intervals.",
            f"{advice}. Choose by this warning, and not by the results.",
            leverage=leverage,
        )


def missed_confounding_checks(sample: Sample, weighting: Weighting) -> Iterator[Check]:
    """Check in each reweighted arm that the imbalance left does not predict its events."""
    scores = weighting.prognosis.scores if weighting.prognosis else ()
    for (cause, score), arm in itertools.product(enumerate(scores, 1), weighting.reweighted):
        found = missed_confounding(weighting, score, arm, sample.sampling, _MOST_BIAS)
        if found is None:
            continue
        events = "events" if len(scores) == 1 else "events of cause {cause:cause}"
        advice = Note(
            "missed_confounding",
            f"Terms that stay out of balance predict the {events} in the arm {{arm:arm}}, in a way "
            "that the prognostic score of all arms misses. That arm's rate may be biased by about "
            "{bias:.1f} standard errors, and comparisons with it too.",
            "Report a plain fit(), which balances every term, beside this one.",
            arm=arm,
            cause=cause if len(scores) > 1 else None,
            bias=found.bias,
        )
        threshold = max(_MOST_BIAS, -ndtri(FALSE_ALARM / 2) * found.se)
        yield Check("missed confounding", found.bias, threshold, in_arm(arm), advice)
