"""MOVED."""

from wsurv.results.diagnostics.weights import WeightChecks  # noqa: F401  # MOVED
