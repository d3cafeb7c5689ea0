"""The coefficients that a resample cannot estimate, although the whole cohort can.

A resample that lacks a level has no coefficient for it. If that is the reference level, another
takes its place, and the intercept and the factor's other coefficients change their meaning.
"""

from dataclasses import dataclass

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.labels import factors_of
from wsurv.core.rank import independent_terms, varying_terms
from wsurv.glm.algebra import gram, inverse
from wsurv.glm.basis import Basis
from wsurv.glm.sandwich import to_original

# For a lasso, resamples are searched for collinearity among at most this many terms.
_MOST_TERMS = 1000


@dataclass(frozen=True, eq=False)
class Identified:
    """Which of a cohort's terms vary, and which of those are also linearly independent."""

    varying: Ints
    independent: Ints

    @classmethod
    def of(cls, design: Design, weights: Floats, *, lasso: bool) -> "Identified":
        """Examine a whole cohort.

        A lasso may have so many terms that they are collinear in every resample, and only the
        penalty determines their coefficients. With that many, only the main effects are examined.
        """
        searched = varying = varying_terms(design)[0]
        most = min(_MOST_TERMS, len(weights) / 4) if lasso else np.inf
        if len(searched.names) > most:
            main = np.flatnonzero([[*factors_of(name)] == [name] for name in varying.names])
            searched = varying.select(main if len(main) <= most else main[:0])
        independent = independent_terms(searched, weights)[0]
        return cls(_places(design, varying), _places(design, independent))

    def lost(self, design: Design, weights: Floats) -> Bools:
        """Mark the coefficients, intercept first, that have lost their meaning in a resample."""
        lost = np.zeros(len(design.names) + 1, dtype=bool)
        lost[np.append(0, self.independent + 1)] = _related(
            design.select(self.independent), weights
        )
        others = np.setdiff1d(self.varying, self.independent)
        if others.size:
            mean, spread = design.select(others).moments(weights)
            # If a term is not identified, neither is an interaction that contains it.
            changed = {name for name, gone in zip(design.names, lost[1:], strict=True) if gone}
            follows = [not changed.isdisjoint(factors_of(design.names[j])) for j in others]
            lost[others + 1] = (spread <= 1e-12 * np.abs(mean)) | follows
        return lost


def _places(design: Design, part: Design) -> Ints:
    return np.flatnonzero(np.isin(design.names, part.names))


def _related(design: Design, weights: Floats) -> Bools:
    """Mark each coefficient, intercept first, whose column is collinear with any others."""
    related = np.zeros(len(design.names) + 1, dtype=bool)
    kept, dropped = independent_terms(design, weights)
    if not dropped:
        return related
    places = _places(design, kept)
    rest = np.setdiff1d(np.arange(len(design.names)), places)
    basis, redundant = Basis.of(kept, weights), design.select(rest)
    mean, spread = redundant.moments(weights)
    centered = redundant.with_intercept(mean)[:, 1:]
    slopes = inverse(gram(basis.matrix, weights)) @ (basis.matrix.T @ (weights * centered.T).T)
    intercepts = mean + to_original(basis, weights)[0] @ slopes
    related[0] = (np.abs(intercepts) > 1e-6 * (spread + np.abs(mean))).any()
    related[places + 1] = (np.abs(slopes[1:]) > 1e-6 * spread + 1e-9 * np.abs(mean)).any(axis=1)
    related[rest + 1] = True
    return related
