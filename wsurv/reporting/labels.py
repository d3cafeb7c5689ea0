from wsurv.reporting.formats import plain as plain  # MOVED
