"""The limit on the size of one design."""

import os

from wsurv.exceptions import DataError

VARIABLE = "WSURV_MEMORY_LIMIT_GB"
DEFAULT_GB = 8.0


def check_dense(n_rows: int, n_terms: int, advice: str = "") -> None:
    """Refuse a dense design that would pass the limit."""
    _check(8 * n_rows * n_terms, f"A design of {n_rows:,} rows and {n_terms:,} terms", advice)


def check_sparse(n_stored: int) -> None:
    """Refuse a sparse design that would pass the limit."""
    _check(12 * n_stored, f"A sparse design of {n_stored:,} non-zero values", "")


def _check(size: int, design: str, advice: str) -> None:
    limit = _limit_gb()
    if size > limit * 1e9:
        raise DataError(
            f"{design} needs {size / 1e9:.3g} GB, and the memory limit is {limit:g} GB. "
            f"Use fewer terms{advice and ', ' + advice}, or raise the limit with the "
            f"environment variable {VARIABLE}."
        )


def _limit_gb() -> float:
    text = os.environ.get(VARIABLE) or DEFAULT_GB
    try:
        limit = float(text)
    except ValueError:
        limit = 0.0
    if not limit > 0:
        raise DataError(f"{VARIABLE}={text!r} must be a positive number of gigabytes.")
    return limit
