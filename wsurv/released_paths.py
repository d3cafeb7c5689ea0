"""Keeps the import paths that an earlier release documented, for classes that have moved since."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "wsurv.reporting.document.report": "wsurv.rendering.report",
    "wsurv.reporting.report": "wsurv.rendering.report",
    "wsurv.reporting.summary": "wsurv.rendering.summary",
    "wsurv.results.censoring": "wsurv.results.diagnostics.censoring",
    "wsurv.results.inference": "wsurv.inference.intervals.wald",
    "wsurv.results.intervals.inference": "wsurv.inference.intervals.wald",
    "wsurv.results.intervals.bootstrap": "wsurv.results.bootstrap",
    "wsurv.results.pooled.curves": "wsurv.results.pooling.results",
    "wsurv.results.pooled.hazard_ratio": "wsurv.results.pooling.results",
    "wsurv.results.pooled.subgroups": "wsurv.results.pooling.results",
}


def install() -> None:
    for old, new in _MOVED.items():
        _register(old, importlib.import_module(new))


def _register(path: str, module: ModuleType) -> None:
    parent, _, name = path.rpartition(".")
    if parent not in sys.modules:
        _register(parent, ModuleType(parent))
    sys.modules[path] = module
    setattr(sys.modules[parent], name, module)
