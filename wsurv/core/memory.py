"""The limit on the memory of one fit, checked before its design is allocated."""

import os

from wsurv.core.notes import Note
from wsurv.exceptions import DataError

VARIABLE = "WSURV_MEMORY_LIMIT_GB"
DEFAULT_GB = 8.0
# A fit's peak memory, as measured by tracemalloc, is this many copies of its dense or sparse
# design, plus this many bytes for each row.
_DENSE_COPIES, _SPARSE_COPIES, _ROW_BYTES = 3.0, 5.5, 260
# Further bytes for each row and ordered pair of arms.
_PAIR_BYTES = 28
# Bytes for each piece of follow-up with a constant weight, if weights change over time.
_PIECE_BYTES = 190
# Bytes of working arrays for each row that `split_follow_up` builds.
_SPLIT_BYTES = 60


def check_dense(n_rows: int, n_terms: int, advice: str = "", n_arms: int = 2) -> None:
    """Refuse a dense design on which a fit would exceed the memory limit.

    In `advice`, ``{lasso}`` stands for the way to ask for a lasso.
    """
    size, design = 8 * n_rows * n_terms, f"A design of {n_rows:,} rows and {n_terms:,} terms"
    per_row = _ROW_BYTES + _PAIR_BYTES * n_arms * (n_arms - 1)
    _check(size, _DENSE_COPIES * size + per_row * n_rows, design, advice)


def check_sparse(n_stored: int) -> None:
    """Refuse a sparse design on which a fit would exceed the memory limit."""
    size = 12 * n_stored
    _check(size, _SPARSE_COPIES * size, f"A sparse design of {n_stored:,} non-zero values", "")


def check_pieces(n_pieces: int, advice: str) -> None:
    """Refuse follow-up that is split into so many pieces as to exceed the memory limit."""
    size, pieces = _PIECE_BYTES * n_pieces, f"Follow-up in {n_pieces:,} pieces of constant weight"
    _check(size, 2 * size, pieces, advice)


def check_rows(n_rows: float, row_bytes: float, advice: str) -> None:
    """Refuse to build a frame of rows of follow-up that would exceed the memory limit."""
    peak, limit = n_rows * (row_bytes + _SPLIT_BYTES) / 1e9, _limit_gb()
    if peak > limit:
        raise DataError(
            f"Building {n_rows:,.0f} rows needs about {peak:.3g} GB, and the memory limit is "
            f"{limit:g} GB. {advice}, or set the environment variable {VARIABLE} above that if "
            "the computer has the memory."
        ).coded("memory_limit")


def _check(size: int, peak: float, design: str, advice: str) -> None:
    limit = _limit_gb()
    if peak > limit * 1e9:
        finding = (
            f"{design} needs {size / 1e9:.3g} GB, and the memory limit is {limit:g} GB for the "
            f"whole fit, whose working copies bring it to about {peak / 1e9:.3g} GB. Use fewer "
            f"terms{advice and ', ' + advice}, or set the environment variable {VARIABLE} above "
            "that if the computer has the memory."
        )
        raise Note("memory_limit", finding, lasso="fit_regularized").as_error(DataError)


def _limit_gb() -> float:
    text = os.environ.get(VARIABLE) or DEFAULT_GB
    try:
        limit = float(text)
    except ValueError:
        limit = 0.0
    if not limit > 0:
        message = f"{VARIABLE}={text!r} must be a positive number of gigabytes."
        raise DataError(message).coded("bad_option")
    return limit
