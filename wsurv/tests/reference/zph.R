# Writes zph.json: Rscript zph.R > zph.json
# cox.zph on the data of colon.json, with two arms and three, with weights and with delayed entry.
library(survival)
d <- as.data.frame(jsonlite::fromJSON("colon.json")$data)
d$rx <- factor(d$rx, c("Obs", "Lev", "Lev+5FU"))
d$entry <- floor(d$time * (d$group %% 4) / 8)
two <- droplevels(subset(d, rx != "Lev"))
control <- coxph.control(eps = 1e-13, toler.chol = 1e-14)
fits <- list(
  two = coxph(Surv(time, status) ~ rx, two, ties = "breslow", control = control),
  three = coxph(Surv(time, status) ~ rx, d, ties = "breslow", control = control),
  entry = coxph(Surv(entry, time, status) ~ rx, d, ties = "breslow", control = control),
  weights = coxph(Surv(time, status) ~ rx, d, weights = 1 + nodes, ties = "breslow", control = control)
)
tests <- function(fit) {
  sapply(c("km", "identity", "log"), simplify = FALSE, function(transform) {
    as.list(cox.zph(fit, transform)$table["GLOBAL", ])
  })
}
cat(jsonlite::toJSON(lapply(fits, tests), digits = NA, auto_unbox = TRUE), "\n")
