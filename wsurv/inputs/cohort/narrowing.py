from wsurv.inputs.source import narrowed  # noqa: F401  # MOVED
