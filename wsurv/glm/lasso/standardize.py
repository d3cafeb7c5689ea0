"""The standardised design that all the lassos of one model share."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._blas import one_blas_thread
from wsurv._typing import Floats
from wsurv.core.design import Design
from wsurv.glm.lasso.fits import LassoFit
from wsurv.glm.lasso.terms import Terms

# A standard deviation below this share of the mean is the rounding error of a constant.
_ROUNDING = 1e-12


class StandardizedDesign:
    """A design with each term as ``(term - center) / scale``. A sparse design stays sparse.

    Attributes
    ----------
    center, scale : ndarray
        The weighted mean and population standard deviation over all rows. A constant term has a
        scale of 1 and is never selected.
    offset : ndarray
        What is left to subtract from `terms`. The solvers let the intercept absorb it.
    """

    @one_blas_thread()
    def __init__(self, design: Design, case_weights: Floats) -> None:
        self._matrix = design.matrix
        self.n_rows, self.n_terms = design.matrix.shape
        self.center, spread = design.moments(case_weights)
        varies = spread > _ROUNDING * np.abs(self.center)
        self.scale: Floats = np.where(varies, spread, 1.0)
        self._factor = varies / self.scale
        self._shift = self.center
        if sparse.issparse(self._matrix):
            # Centring afterwards would cancel digits where the mean exceeds the spread. Such a
            # column is mostly non-zero, so centring it now costs little room.
            self._shift = np.where(np.abs(self.center) > 2 * spread, self.center, 0.0)
        self.offset: Floats = (self.center - self._shift) * self._factor

    @cached_property
    def terms(self) -> Terms:
        """The standardised terms plus `offset`, one row per term."""
        if not sparse.issparse(self._matrix):
            dense = np.subtract(self._matrix.T, self._shift[:, None], order="C")
            dense *= self._factor[:, None]
            return dense
        terms = sparse.csr_array(self._matrix.T, dtype=np.float64)
        if not terms.has_canonical_format:
            terms = terms.copy()
            terms.sum_duplicates()
        if self._shift.any():
            ones = sparse.csr_array(np.ones((1, self.n_rows)))
            terms = terms - sparse.csr_array(self._shift[:, None]) @ ones
        factors = np.repeat(self._factor, np.diff(terms.indptr))
        terms.data = np.multiply(factors, terms.data, out=factors)
        if max(terms.nnz, *terms.shape) < 2**31:
            # Products with the terms are limited by memory traffic.
            terms.indices = terms.indices.astype(np.int32, copy=False)
            terms.indptr = terms.indptr.astype(np.int32, copy=False)
        return terms

    @one_blas_thread()
    def predict(self, fit: LassoFit) -> Floats:
        """Return the linear predictor of every row."""
        constant = fit.intercept - fit.slopes @ self.offset[fit.columns]
        return constant + fit.slopes @ self.terms[fit.columns]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "terms"}
