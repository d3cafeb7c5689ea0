from wsurv.reporting.blocks import *  # noqa: F403  # MOVED
from wsurv.reporting.table import Row as Row
