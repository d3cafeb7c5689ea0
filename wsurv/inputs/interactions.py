"""Main effects and their two-way products, for high-dimensional models."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design, dense_column
from wsurv.core.memory import check_dense, check_sparse
from wsurv.core.options import suggests_keywords
from wsurv.exceptions import DataError
from wsurv.inputs.columns.covariates import read_covariates
from wsurv.inputs.columns.dtypes import check_finite, examples
from wsurv.inputs.columns.lookup import capture_environment
from wsurv.inputs.columns.table import Rows, read_table
from wsurv.inputs.faults import Faults
from wsurv.inputs.rows.selection import incomplete, listed
from wsurv.inputs.terms.build import build_design
from wsurv.inputs.terms.collinear_products import nonzero_together, useful_pairs
from wsurv.inputs.terms.matrix import SPARSE_DENSITY


@suggests_keywords
def interactions(
    data: Any, confounders: Any, min_nonzero: float = 0.008, *, eval_env: Any = 0
) -> pd.DataFrame:
    """Build main effects and two-way products, without rare and collinear products.

    Parameters
    ----------
    data : DataFrame
        A pandas or Polars frame, or a dict of columns.
    confounders : str, list of str or DataFrame
        The main effects: a patsy right-hand side, names of columns, or the values themselves.
        Categorical ones become dummies first.
    min_nonzero : float
        Products that are non-zero in a smaller share of the complete rows are left out.
    eval_env : int, dict or patsy.EvalEnvironment
        Where a formula's own functions are looked up, as in statsmodels.

    Returns
    -------
    DataFrame
        On the index of `data`: every main effect, then the products, named ``a:b``. Its columns
        are ``Sparse[float64, 0]`` if under a quarter of the values are non-zero. A row with a
        missing input is NaN throughout, so that a model drops it. Pass the frame to a model as
        ``confounders=`` or ``exog``.

    Notes
    -----
    A product is collinear if it is a linear combination of the intercept and the terms before
    it. Once the terms are as many as the rows, that holds for all later products, however
    useful to a lasso. Then, and past 10,000 terms, a product goes only if it is a combination
    of its own two factors and the intercept, or a rescaled copy of an earlier term.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> list(wsurv.interactions(data, ["sex", "race", "age"]))
    ['sex', 'race', 'age', 'sex:race', 'sex:age', 'race:age']
    """
    if not isinstance(min_nonzero, numbers.Real) or not 0 <= float(min_nonzero) < 1:
        raise DataError(
            f"min_nonzero={min_nonzero!r} must be a share of the rows, at least 0 and below 1."
        )
    table = read_table(data)
    with Faults() as faults:
        env = capture_environment(eval_env)
        covariates = read_covariates(confounders, "confounders", table, env, faults)
    gaps, counts = incomplete(covariates.gaps, np.ones(len(table), dtype=bool))
    if gaps.all():
        cause = f"all have missing values ({listed(counts)})" if counts else "the data are empty"
        raise DataError(f"No rows are left: {cause}.")
    rows = Rows(table, np.flatnonzero(~gaps))
    main, _ = build_design(covariates, rows)
    n_main = len(main.names)
    check_dense(n_main, n_main)
    together = nonzero_together(main.matrix)
    least = max(min_nonzero * len(rows) * (1 - 1e-12), 1)
    pairs = np.argwhere(np.triu(together >= least, 1))

    def check_size(pairs: Ints) -> bool:
        """Refuse a result past the memory limit, and say whether it is to be sparse."""
        n_terms = n_main + len(pairs)
        stored = int(np.trace(together) + together[tuple(pairs.T)].sum())
        is_sparse = stored < SPARSE_DENSITY * len(rows) * n_terms
        if is_sparse:
            check_sparse(stored + int(gaps.sum()) * n_terms)
        else:
            check_dense(len(table), n_terms, "raise min_nonzero")
        return is_sparse

    check_size(pairs)
    with np.errstate(all="ignore"):
        pairs = useful_pairs(main.matrix, pairs)
        return _frame(main, pairs, rows, check_size(pairs))


def _columns(matrix: Any, pairs: Ints) -> Iterator[Floats]:
    """Yield the main effects and then the products, one dense column at a time."""
    if not sparse.issparse(matrix):
        matrix = np.asfortranarray(matrix)
    for j in range(matrix.shape[1]):
        yield dense_column(matrix, j)
    for a, b in pairs:
        yield dense_column(matrix, a) * dense_column(matrix, b)


def _frame(main: Design, pairs: Ints, rows: Rows, is_sparse: bool) -> pd.DataFrame:
    names = pd.Index([*main.names, *(f"{main.names[a]}:{main.names[b]}" for a, b in pairs)])
    if not names.is_unique:
        raise DataError(
            f"Products would take the names of other terms: {examples(names[names.duplicated()])}. "
            "Give only main effects, under names without a colon."
        )

    def filled() -> Iterator[Floats]:
        for name, column in zip(names, _columns(main.matrix, pairs), strict=True):
            check_finite(column, name)
            if not rows.whole:
                known, column = column, np.full(len(rows.table), np.nan)
                column[rows.positions] = known
            yield column

    if is_sparse:
        arrays = (pd.arrays.SparseArray(column, fill_value=0.0) for column in filled())
        frame = pd.DataFrame(dict(zip(names, arrays, strict=True)), copy=False)
        frame.index = rows.table.index
        return frame
    matrix = np.empty((len(rows.table), len(names)), order="F")
    for j, column in enumerate(filled()):
        matrix[:, j] = column
    return pd.DataFrame(matrix, index=rows.table.index, columns=names, copy=False)
