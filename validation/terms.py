"""Covariates like those of a real cohort, for the studies of hard designs."""

import numpy as np

from wsurv._typing import Floats

# From 3% to 50%, in an order that mixes the rare with the common.
_PREVALENCES = np.geomspace(0.03, 0.5, 16)[np.arange(16) * 7 % 16]


def mixed_terms(n: int, p: int, rng: np.random.Generator) -> Floats:
    """Draw independent terms of mean 0 and variance 1. Every fifth is normal, the rest binary."""
    normal = np.arange(p) % 5 == 0
    prevalence = np.resize(_PREVALENCES, p - normal.sum())
    present = rng.random((n, len(prevalence))) < prevalence
    x = np.empty((n, p))
    x[:, normal] = rng.normal(size=(n, normal.sum()))
    x[:, ~normal] = (present - prevalence) / np.sqrt(prevalence * (1 - prevalence))
    return x
