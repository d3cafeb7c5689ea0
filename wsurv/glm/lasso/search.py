"""The walk down the penalties: where it starts, when it stops and which penalty wins."""

from collections.abc import Sequence

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.glm.lasso.fits import CrossValidation

RATIO = 0.8
# The last penalty is about 1e-4 of the first.
MAX_STEPS = 42
# Steps past the smallest held-out loss at which the walk stops. The last step costs as much as all
# the others, so it is skipped if the loss has fallen and is now rising ever faster.
PATIENCE = 3
# The breach of the optimality conditions allowed on the way, as a share of the penalty.
PATH_TOLERANCE = 1e-3
# A first penalty below this is rounding error: no term is related to the response.
_NEGLIGIBLE = 1e-10


class Search:
    """Keeps the held-out losses of separate cross-validations that advance together.

    Parameters
    ----------
    largest : ndarray
        The first penalty of each.
    fold_shares : ndarray
        Each fold's share of the total weight.
    """

    def __init__(self, largest: Floats, fold_shares: Floats) -> None:
        self._shares = fold_shares
        self.alphas = largest[:, None] * RATIO ** np.arange(MAX_STEPS)
        self.best = np.zeros(len(largest), dtype=np.intp)
        self.running = np.arange(len(largest))
        self._length = np.zeros(len(largest), dtype=np.intp)
        self._loss = np.full(self.alphas.shape, np.inf)
        self._by_fold = np.empty((*self.alphas.shape, len(fold_shares)))

    def record(self, step: int, held_out: Floats) -> tuple[Bools, Bools]:
        """Take the mean loss in each fold of each running search.

        Returns, for those searches, whether this step is the best so far and whether they go on.
        """
        running = self.running
        loss = (held_out * self._shares).sum(axis=1)
        improved = (loss < self._loss[running, self.best[running]]) | (step == 0)
        self._loss[running, step], self._by_fold[running, step] = loss, held_out
        self._length[running] = step + 1
        self.best[running[improved]] = step
        past = step - self.best[running]
        going = (past < PATIENCE) & np.isfinite(loss)
        if step >= PATIENCE:
            before, last = self._loss[running, step - 2 : step].T
            going &= (past < PATIENCE - 1) | (loss - last <= last - before)
        going &= self.alphas[running, 0] > _NEGLIGIBLE
        self.running = running[going]
        return improved, going

    def result(self, which: int, supports: Sequence[Ints], unit: float) -> CrossValidation:
        """Report one search, for a response that was divided by `unit`."""
        length, best = self._length[which], int(self.best[which])
        loss = self._loss[which, :length]
        finite = length - int(np.isinf(loss[-1]))
        squares = (self._by_fold[which, :finite] - loss[:finite, None]) ** 2
        se = np.full(length, np.inf)
        se[:finite] = np.sqrt(squares @ self._shares / (len(self._shares) - 1))
        alphas = self.alphas[which, :length] * unit
        return CrossValidation(alphas, loss * unit**2, se * unit**2, best, tuple(supports))
