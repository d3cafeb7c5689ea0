from wsurv.reporting.formats import *  # noqa: F403  # MOVED
from wsurv.reporting.formats import typeset

with_minus_signs = typeset
