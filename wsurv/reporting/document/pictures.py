from wsurv.reporting.figures import picture as picture  # MOVED
