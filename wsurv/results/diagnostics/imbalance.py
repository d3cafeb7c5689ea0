"""MOVED."""

from wsurv.results.diagnostics.balance import plot_balance, summarize_balance  # noqa: F401  # MOVED
