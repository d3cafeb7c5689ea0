from wsurv.reporting.report import Report as Report  # MOVED
