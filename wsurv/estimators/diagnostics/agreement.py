"""The test of whether two arms' calibrated propensity scores agree.

If the logistic model is right, both arms' calibrated coefficients estimate the same thing. With
f the terms and p the maximum-likelihood score, their difference is to first order
``sum(weight * (treated - p) * h)``, where

    h = inverse(sum(weight * (1 - p) f f')) f / p - inverse(sum(weight * p f f')) f / (1 - p).

That sum is tested as a score, so the test needs neither calibrated fit, and its variance is
taken where the model holds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, expit

from wsurv._typing import Bools, Floats
from wsurv.core.blocks import row_blocks
from wsurv.core.sampling import SamplingDesign
from wsurv.estimators.diagnostics.score_tests import sandwich_pvalue
from wsurv.glm.algebra import Matrix, gram, inverse_root
from wsurv.glm.families import QuasiLogistic
from wsurv.glm.newton import Status, minimize

# Subjects whose treatment the terms predict this well say nothing about the model.
_CERTAIN = 1e-6


@dataclass(frozen=True)
class Agreement:
    """With `df` 0 the scores cannot differ, as when there is a term for every stratum."""

    statistic: float
    df: int
    pvalue: float


def score_agreement(
    basis: Matrix, treated: Bools, weights: Floats, sampling: SamplingDesign
) -> Agreement | None:
    """Test on the terms of `basis`, intercept first. Return None if no fit can be found."""
    weights = weights / weights.mean()
    # The two arms alone may leave the terms collinear.
    terms = basis @ inverse_root(gram(basis, weights / len(weights)), 1e-10)
    fit = minimize(QuasiLogistic(), treated.astype(float), terms, weights, np.zeros(terms.shape[1]))
    score = expit(terms @ fit.params)
    used = np.minimum(score, 1 - score) > _CERTAIN
    if fit.status is Status.NO_SOLUTION or len(np.unique(treated[used])) < 2:
        return None
    if not used.all():
        terms, treated, weights, score = terms[used], treated[used], weights[used], score[used]

    # The variance of each weighted residual under the model. Sampling weights may depend on the
    # arm, so use each arm's typical weight, mixed by the subject's score.
    own, other = (weights[arm] @ weights[arm] / weights[arm].sum() for arm in (treated, ~treated))
    noise = weights * score * (1 - score) * (own * (1 - score) + other * score)
    contrasts = _contrasts(terms, score, weights, noise)
    if not (df := contrasts.shape[1]):
        return Agreement(0.0, 0, 1.0)

    residual = weights * (treated - score)
    total = residual @ contrasts
    if sampling.cluster is not None or np.ptp(weights) > 0:
        # Use the sandwich variance, but never less than the model's: in a small group with nobody
        # treated the sandwich is near 0, and the test would reject too often.
        contrasts *= residual[:, None]
        sampling = sampling.take(np.flatnonzero(used))
        ratios, axes = np.linalg.eigh(sampling.covariance(contrasts))
        statistic = float(np.sum((total @ axes) ** 2 / np.maximum(ratios, 1.0)))
        return Agreement(statistic, df, sandwich_pvalue(statistic, df, sampling, residual))

    # Rare terms and extreme scores give the statistic a longer tail than chi-squared has, so
    # the reference is scaled to have the statistic's variance.
    leverage = noise * np.einsum("ij,ij->i", contrasts, contrasts)
    kurtosis = 1 / (score * (1 - score)) - 6
    scale = max(1 + float(leverage**2 @ kurtosis) / (2 * df), 1.0)
    statistic = float(total @ total)
    return Agreement(statistic, df, float(chdtrc(df / scale, statistic / scale)))


def _contrasts(terms: Floats, score: Floats, weights: Floats, noise: Floats) -> Floats:
    """Return the part of h that the terms do not explain, as columns orthonormal under `noise`.

    They overwrite `terms`, a few rows at a time, to save memory.
    """

    def fitted(share: Floats) -> Floats:
        root = inverse_root(gram(terms, weights * share), 1e-10)
        return root @ root.T

    def h_of(rows: slice) -> Floats:
        own, chance = terms[rows], score[rows, None]
        return own @ first / chance - own @ second / (1 - chance)

    first, second, blocks = fitted(1 - score), fitted(score), row_blocks(*terms.shape)
    information = score * (1 - score)
    size, cross = 1 / weights.sum(), np.zeros_like(first)
    for rows in blocks:
        h = h_of(rows)
        size += noise[rows] @ np.einsum("ij,ij->i", h, h)
        cross += (terms[rows].T * (weights[rows] * information[rows])) @ h
    explained = fitted(information) @ cross
    for rows in blocks:
        terms[rows] = h_of(rows) - terms[rows] @ explained
    values, vectors = np.linalg.eigh(gram(terms, noise))
    kept = values > 1e-12 * size
    axes = vectors[:, kept] / np.sqrt(values[kept])
    contrasts = terms[:, : axes.shape[1]]
    for rows in blocks:
        contrasts[rows] = terms[rows] @ axes
    return contrasts
