from wsurv.inputs.study import Grouping, read_groupings  # noqa: F401  # MOVED
