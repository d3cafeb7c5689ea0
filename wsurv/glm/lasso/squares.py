"""Cross-validated least-squares lassos for many responses, on Gram matrices that they share."""

import threading

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.glm.lasso.paths import PATH_TOLERANCE, FoldWeights, PathSolution, PenaltySearch, steps
from wsurv.glm.lasso.quadratic import solve_lassos
from wsurv.glm.lasso.solver import TOLERANCE, not_converged
from wsurv.glm.lasso.terms import CrossProducts, Terms, split_subjects

# Up to this many terms, the whole Gram matrices are computed at once.
_FEW_TERMS = 400
_ATTEMPTS = 200


class FoldGrams:
    """The weighted covariances of the terms in each training set, the last being all subjects.

    With many terms, a term's row of covariances is computed only when some fit first needs it. A
    fit gives the same result whichever rows other fits have computed before it.
    """

    def __init__(self, terms: Terms, split: FoldWeights) -> None:
        self._split = split
        self._members = [np.flatnonzero(weights) for weights in split.held_out]
        self._folds = split_subjects(terms, self._members)
        self._products = [CrossProducts(fold) for fold in self._folds]
        self._weights = [w[m] for w, m in zip(split.held_out, self._members, strict=True)]
        # A mean over a training set is this mixture of the means over the folds.
        n_folds, n_terms = len(split.shares), terms.shape[0]
        mixture = split.shares * (1 - np.eye(n_folds + 1, n_folds))
        self._mixture = mixture / mixture.sum(axis=1, keepdims=True)
        self._means = self._mixture @ [
            w @ x.T for w, x in zip(self._weights, self._folds, strict=True)
        ]
        self._lock = threading.Lock()
        self._known = np.empty((n_folds + 1, 0, n_terms)), np.full(n_terms, -1)
        if n_terms <= _FEW_TERMS:
            self._rows(np.ones(n_terms, dtype=bool))

    def _fill(self, grams: Floats, chosen: Ints) -> None:
        """Write the rows of the `chosen` terms into `grams`, of shape (set, chosen, term)."""
        # Symmetry halves the cost where every row is wanted.
        wanted = None if len(chosen) == grams.shape[2] else chosen
        pairs = zip(self._products, self._weights, strict=True)
        by_fold = [products.rows(weights[None], wanted)[0] for products, weights in pairs]
        for rows in row_blocks(len(chosen), grams.shape[2], cells=8192):
            mixed = np.tensordot(self._mixture, [products[rows] for products in by_fold], axes=1)
            grams[:, rows] = mixed - self._means[:, chosen[rows], None] * self._means[:, None]

    def _rows(self, wanted: Bools) -> tuple[Floats, Ints]:
        with self._lock:
            grams, row_of = self._known
            missing = np.flatnonzero(wanted & (row_of < 0))
            if len(missing):
                used = row_of.max() + 1
                needed = used + len(missing)
                if needed > grams.shape[1]:
                    room = min(2 * needed, len(row_of))
                    old = grams[:, :used]
                    grams = np.empty((len(old), room, len(row_of)))
                    grams[:, :used] = old
                self._fill(grams[:, used:needed], missing)
                # Other threads may still be reading the old positions.
                row_of = row_of.copy()
                row_of[missing] = np.arange(used, needed)
                self._known = grams, row_of
            return self._known

    def _solve(
        self, sets: Ints, gradients: Floats, slopes: Floats, alphas: Floats, share: float
    ) -> None:
        """Solve in place for each response (first axis) in each training set (second axis)."""
        shape = (len(alphas) * len(sets), slopes.shape[2])
        gram_of, alphas = np.tile(sets, len(alphas)), np.repeat(alphas, len(sets))
        problems = gradients.reshape(shape), slopes.reshape(shape)
        tolerances = share * alphas + TOLERANCE
        if not solve_lassos(self._rows, gram_of, *problems, alphas, tolerances, _ATTEMPTS):
            raise not_converged()

    def cross_validate(self, responses: Floats, progress: bool | None) -> list[PathSolution]:
        """Tune a lasso for each row of `responses`, which are centred and of moderate size."""
        held = [responses.take(members, axis=1) for members in self._members]
        weighted = [part * weights for part, weights in zip(held, self._weights, strict=True)]
        moments = [part @ terms.T for part, terms in zip(weighted, self._folds, strict=True)]
        centers = responses @ self._split.training.T
        gradients = centers[:, :, None] * self._means - self._mixture @ np.stack(moments, axis=1)
        gradients = np.ascontiguousarray(gradients)
        slopes = np.zeros(gradients.shape)
        sets = np.arange(len(self._means))

        search = PenaltySearch(
            np.abs(gradients[:, -1]).max(axis=1, initial=0.0), self._split.shares
        )
        best_gradients, best_slopes = gradients[:, -1:].copy(), slopes[:, -1:].copy()
        selected: list[Bools] = []
        for step in steps(progress):
            running = search.running
            self._solve(sets, gradients, slopes, search.alphas[running, step], PATH_TOLERANCE)
            selected.append(np.zeros((len(responses), self._means.shape[1]), dtype=bool))
            selected[-1][running] = slopes[:, -1] != 0
            intercepts = centers[running] - np.einsum("rsj,sj->rs", slopes, self._means)
            losses = np.empty((len(running), len(held)))
            for fold, terms in enumerate(self._folds):
                errors = held[fold][running] - intercepts[:, fold, None] - slopes[:, fold] @ terms
                losses[:, fold] = errors**2 @ self._weights[fold] / 2
            improved, going = search.add_step(step, losses)
            best_gradients[running[improved]] = gradients[improved, -1:]
            best_slopes[running[improved]] = slopes[improved, -1:]
            if not going.any():
                break
            if not going.all():
                gradients, slopes = gradients[going], slopes[going]

        alphas = search.alphas[np.arange(len(responses)), search.best]
        self._solve(sets[-1:], best_gradients, best_slopes, alphas, 0.0)
        intercepts = centers[:, -1:] - best_slopes @ self._means[-1]
        return [
            PathSolution(
                intercepts[r],
                best_slopes[r],
                (search, r, [chosen[r].nonzero()[0] for chosen in selected[:best]]),
            )
            for r, best in enumerate(search.best)
        ]
