"""MOVED."""

from wsurv.results.diagnostics.entry import entry_cautions  # noqa: F401  # MOVED
