"""How far single subjects decide the coefficients behind their own weights."""

import numpy as np

from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.algebra import gram, inverse_root, squared_norms


def fitted_terms(weighting: Weighting) -> set[str] | None:
    """Return the terms that any arm's weights are fitted on in full; None for a lasso's weights."""
    terms: set[str] = set()
    for score in weighting.scores.values():
        if score.basis is None:
            return None
        terms.update(score.basis.design.names if score.selected is None else score.selected)
    return terms


def mean_leverage(weighting: Weighting) -> float:
    """Return the subjects' leverage, averaged by what each adds to the variance of a contrast.

    The leverage is that of a regression on the terms within the subject's arm, weighted by the
    odds. Residuals from it are too small by about this share, and so are standard errors that
    are built on them. It is 0 in an arm that is not reweighted.
    """
    variance = leverage = 0.0
    for arm, rows in enumerate(weighting.rows):
        squares = (weighting.total[rows] / weighting.total[rows].sum()) ** 2
        variance += squares.sum()
        pairs = weighting.pairs_of(arm)
        for pair in pairs:
            # Overlap weights stay bounded where the odds do not.
            weights = weighting.total * (weighting.arm == arm)
            if weighting.estimand != "ato":
                weights = weighting.regression_weights(pair)
            terms, ridge = weighting.basis(pair).design_operator, weighting.scores[pair].ridge
            root = inverse_root(gram(terms, weights) + (0 if ridge is None else np.diag(ridge)))
            leverage += squares @ (weights[rows] * squared_norms(terms, rows, root)) / len(pairs)
    return float(leverage / variance)
