"""The lasso as its callers see it: the standardised design, the checks and the fit."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._blas import one_blas_thread
from wsurv._parallel import run_tasks
from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.exceptions import DataError, EstimationError
from wsurv.glm.lasso.objective import LOSSES, Objective, Unbounded
from wsurv.glm.lasso.paths import (
    CrossValidation,
    FoldWeights,
    PathSolution,
    cross_validate,
    cross_validate_group,
    solve_at,
)
from wsurv.glm.lasso.squares import FoldGrams
from wsurv.glm.lasso.terms import Terms, take_subjects


@dataclass(frozen=True, eq=False)
class LassoFit:
    """A minimiser: ``intercept + sum(slopes * standardised terms[columns])``.

    `columns` is increasing and no slope is zero. `path` is None if the penalty was given.
    """

    alpha: float
    intercept: float
    columns: Ints
    slopes: Floats
    path: CrossValidation | None = None


# A standard deviation below this share of the mean is the rounding error of a constant.
_CONSTANT_TERM = 1e-12


class StandardizedDesign:
    """A design with each term as ``(term - center) / scale``. A sparse design stays sparse.

    Attributes
    ----------
    center, scale : ndarray
        The weighted mean and population standard deviation over all rows. A constant term has a
        scale of 1 and is never selected.
    offset : ndarray
        The mean that each row of `terms` still has, since centring a sparse term would make it
        dense. The solvers let the intercept absorb it.
    """

    @one_blas_thread()
    def __init__(self, design: Design, case_weights: Floats) -> None:
        self._matrix = design.matrix
        self.n_rows, self.n_terms = design.matrix.shape
        self.center, spread = design.moments(case_weights)
        varies = spread > _CONSTANT_TERM * np.abs(self.center)
        self.scale: Floats = np.where(varies, spread, 1.0)
        self._factor = varies / self.scale
        self._shift = self.center
        if sparse.issparse(self._matrix):
            # Where a column's mean exceeds its spread, centring the products later would cancel
            # digits. Centre such a column now: it is mostly non-zero, so that takes little more
            # memory.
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
            # The speed of a product depends on the bytes read, so use the smaller index type.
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


# Least-squares lassos are fitted in batches of about this many responses times terms.
_BATCH_CELLS = 12_800
# A response whose spread is below this share of its mean is a constant with rounding error.
_CONSTANT_RESPONSE = 1e-14


class Lasso:
    """Lassos that share a design, weights and folds.

    Each minimises the weighted mean loss plus `alpha` times the L1 norm of the standardised
    slopes. The intercept is not penalised. The losses of the linear predictor eta are

    - ``"calibration"``: ``A exp(-eta) + (1 - A) eta``, for A in {0, 1};
    - ``"logistic"``: ``log(1 + exp(eta)) - y eta``, where y may lie outside [0, 1];
    - ``"squares"``: ``(y - eta)**2 / 2``.

    Parameters
    ----------
    design : StandardizedDesign
    weights : ndarray
        One per row of the design, on any scale. Rows with zero weight are outside the fit.
    alpha : float or None
        The penalty, or None for the one with the smallest cross-validated loss.
    folds : ndarray or None
        Each row's fold; needed if `alpha` is None.
    n_jobs : int, optional
        Workers for the responses of `fit_each` and the folds of a large or a group lasso.
    progress : bool, optional
        Whether to show a bar; by default, for long fits in a terminal or notebook.

    Notes
    -----
    At ``alpha=0``, separated logistic data have no solution. A calibration slope that goes to
    infinity only because a category is absent from the other arm is no failure: the weights
    converge, and the fit stops once they balance. Where terms are collinear on the rows in the
    fit, the result is one of many minimisers.
    """

    def __init__(
        self,
        design: StandardizedDesign,
        weights: Floats,
        *,
        alpha: float | None,
        folds: Ints | None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        weights = np.asarray(weights, dtype=np.float64)
        if weights.shape != (design.n_rows,):
            raise ValueError("The lasso needs one weight for each row of the design.")
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            message = "The lasso needs finite, non-negative weights, not all zero."
            raise EstimationError(message).coded("bad_weights")
        if alpha is not None and not 0 <= alpha < np.inf:
            message = f"alpha must be finite and at least 0, not {alpha}."
            raise DataError(message).coded("bad_option")
        self.design, self.alpha, self.n_jobs, self.progress = design, alpha, n_jobs, progress
        shares = weights / weights.max()
        shares /= shares.sum()
        self._rows = np.flatnonzero(shares)
        self._weights = shares[self._rows]
        if alpha is None:
            if folds is None or len(folds) != design.n_rows:
                raise ValueError("Cross-validation needs a fold for each row of the design.")
            self._folds = np.asarray(folds)[self._rows]
            if self._folds.min() == self._folds.max():
                raise DataError(
                    "All the rows of a lasso fall in one fold, so it cannot be cross-validated. "
                    "Give the penalty as alpha=."
                ).coded("too_few_for_folds")

    @cached_property
    def _terms(self) -> Terms:
        return take_subjects(self.design.terms, self._rows)

    @cached_property
    def _split(self) -> FoldWeights:
        return FoldWeights.build(self._weights, self._folds)

    @cached_property
    def _grams(self) -> FoldGrams:
        return FoldGrams(take_subjects(self.design.terms, self._rows), self._split)

    def __getstate__(self) -> dict[str, Any]:
        caches = ("_terms", "_split", "_grams")
        return {name: value for name, value in vars(self).items() if name not in caches}

    @one_blas_thread()
    def fit(self, loss: str, response: Floats) -> LassoFit:
        """Fit one response, given for every row of the design.

        Raises
        ------
        Unbounded
            If the given penalty, or the intercept alone, has no finite minimiser.
        EstimationError
            If the solver does not converge.
        """
        responses = self._read(loss, np.asarray(response)[:, None])
        return self._fit_batch(loss, responses, self.n_jobs, self.progress)[0]

    @one_blas_thread()
    def fit_each(self, loss: str, responses: Floats) -> list[LassoFit | None]:
        """Fit each column as `fit` would, with None where that raises `Unbounded`."""
        rows = self._read(loss, responses)
        size = 1
        if LOSSES[loss].quadratic and self.alpha is None:
            size = max(_BATCH_CELLS // max(self.design.n_terms, 100), 1)
        batches = [rows[start : start + size] for start in range(0, len(rows), size)]
        if len(batches) == 1:
            return self._fit_or_none(loss, rows, n_jobs=self.n_jobs, progress=self.progress)
        answers = run_tasks(
            partial(self._fit_or_none, loss, n_jobs=1, progress=False),
            batches,
            label="Lassos",
            n_jobs=self.n_jobs,
            progress=self.progress,
            prefer="threads",
        )
        return [fit for batch in answers for fit in batch]

    def _fit_or_none(
        self, loss: str, batch: Floats, *, n_jobs: int | None, progress: bool | None
    ) -> list[LassoFit | None]:
        try:
            return list(self._fit_batch(loss, batch, n_jobs, progress))
        except Unbounded:
            return [None]

    @one_blas_thread()
    def fit_group(self, loss: str, responses: Floats) -> list[LassoFit]:
        """Fit all columns with one penalty on each term's L2 norm across them.

        The losses are added up. It raises what `fit` raises, if any one response calls for it.
        """
        rows = self._read(loss, responses)
        if LOSSES[loss].binary:
            raise ValueError("The group lasso takes the 'squares' and 'logistic' losses.")
        if not len(rows):
            return []
        if self.alpha == 0:
            fits = self.fit_each(loss, responses)
            return [fit or self.fit(loss, responses[:, r]) for r, fit in enumerate(fits)]
        rows, centers, spreads = self._center(loss, rows)
        scale = float(spreads.max()) or 1.0
        rows /= scale
        if self.alpha is None:
            solution = cross_validate_group(
                LOSSES[loss], self._terms, self._split, rows, self.n_jobs, self.progress
            )
        else:
            objective = Objective.build(LOSSES[loss], self._terms, self._weights[None], rows, True)
            solution = solve_at(objective, self.alpha / scale, self.progress)
        return self._report(solution, centers, scale)

    def _read(self, loss: str, responses: Floats) -> Floats:
        """Check the responses, and return them one to a row, for the subjects in the fit."""
        if loss not in LOSSES:
            raise ValueError(f"Unknown loss {loss!r}; choose from {', '.join(LOSSES)}.")
        if responses.ndim != 2 or len(responses) != self.design.n_rows:
            raise ValueError("The lasso needs a response for each row of the design.")
        rows = np.ascontiguousarray(responses[self._rows].T, dtype=np.float64)
        if not np.isfinite(rows).all():
            raise EstimationError("The response of a lasso is not finite.").coded("not_finite")
        if LOSSES[loss].binary and not ((rows == 0) | (rows == 1)).all():
            raise ValueError("The response of the calibration loss must be 0 or 1.")
        return rows

    def _center(self, loss: str, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the responses less their centres, the centres, and the spreads to divide by.

        Only least-squares responses are standardised, so that the tolerances do not depend on their
        units. For other losses the centres are 0 and the spreads 1.
        """
        if not LOSSES[loss].quadratic:
            return rows, np.zeros(len(rows)), np.ones(len(rows))
        # Starting from one of its values makes a constant response exactly zero.
        first = rows[:, self._weights.argmax()]
        centers = first + ((rows - first[:, None]) * self._weights).sum(axis=1)
        rows = rows - centers[:, None]
        spreads = np.sqrt((rows**2 * self._weights).sum(axis=1))
        varies = spreads > _CONSTANT_RESPONSE * np.abs(centers)
        return rows * varies[:, None], centers, spreads * varies

    def _fit_batch(
        self, loss: str, rows: Floats, n_jobs: int | None, progress: bool | None
    ) -> list[LassoFit]:
        """Fit one response, or several for cross-validated least squares."""
        rows, centers, spreads = self._center(loss, rows)
        scales = np.where(spreads > 0, spreads, 1.0)
        rows = rows / scales[:, None]
        if self.alpha is not None:
            objective = Objective.build(LOSSES[loss], self._terms, self._weights[None], rows)
            solutions = [solve_at(objective, self.alpha / scales[0], progress)]
        elif LOSSES[loss].quadratic:
            solutions = self._grams.cross_validate(rows, progress)
        else:
            solutions = [
                cross_validate(LOSSES[loss], self._terms, self._split, rows, n_jobs, progress)
            ]
        return [
            self._report(solution, centers[r : r + 1], scales[r])[0]
            for r, solution in enumerate(solutions)
        ]

    def _report(self, solution: PathSolution, centers: Floats, scale: float) -> list[LassoFit]:
        """Undo the scaling of the responses, and finish the centring of the terms."""
        path, alpha = None, self.alpha or 0.0
        if solution.search is not None:
            search, which, earlier = solution.search
            path = search.result(
                which, [*earlier, np.flatnonzero(solution.slopes.any(axis=0))], scale
            )
            alpha = path.alphas[path.best]
        fits = []
        for center, intercept, row in zip(
            centers, solution.intercept, solution.slopes, strict=True
        ):
            columns = row.nonzero()[0]
            slopes = row[columns] * scale
            constant = center + intercept * scale + slopes @ self.design.offset[columns]
            fits.append(LassoFit(float(alpha), float(constant), columns, slopes, path))
        return fits
