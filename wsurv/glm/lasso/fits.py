"""What a lasso hands back: a fit, or the reason why there is none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wsurv._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The penalties that were tried, and how well each predicted held-out rows.

    Attributes
    ----------
    alphas : ndarray
        Decreasing, from the smallest penalty that selects nothing.
    loss, se : ndarray
        The weighted mean held-out loss, and its standard error over folds. Both are infinite
        where a fold has no solution, which ends the path.
    best : int
        The position of the smallest loss. If even the first loss is infinite it is 0: no penalty
        could be judged, and the fit is the intercept alone.
    supports : tuple of ndarray
        The columns selected on all rows at each penalty up to and including `best`.
    """

    alphas: Floats
    loss: Floats
    se: Floats
    best: int
    supports: tuple[Ints, ...]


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


class Unbounded(Exception):
    """The penalised loss has no finite minimiser.

    Attributes
    ----------
    columns : ndarray
        The terms along which the loss keeps falling, worst first. It is empty if the intercept
        alone runs away.
    """

    def __init__(self, columns: Ints | Sequence[int] = ()) -> None:
        self.columns: Ints = np.asarray(columns, dtype=np.intp)
        super().__init__(self.columns)

    def __str__(self) -> str:
        along = f"columns {self.columns.tolist()}" if len(self.columns) else "the intercept"
        return f"The penalised loss has no minimum: it keeps falling along {along}."
