"""MOVED."""

from wsurv.results.diagnostics.weights import variance_checks  # noqa: F401  # MOVED
