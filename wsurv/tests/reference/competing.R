# Writes competing.json: Rscript competing.R > competing.json
library(survival)
set.seed(13)
n <- 240
base <- data.frame(arm = rbinom(n, 1, 0.45), w = round(runif(n, 1, 4), 2), group = seq_len(n) %/% 3)
base$exit <- 0.2 + rexp(n, 0.3 + 0.15 * base$arm)
base$entry <- pmax(base$exit * runif(n, -0.8, 0.9), 0)
base$status <- sample(0:2, n, TRUE, c(0.25, 0.45, 0.3))
base[c("exit", "entry")] <- round(base[c("exit", "entry")], 6)
base$id <- seq_len(n)
times <- c(1, 2, 4)
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14)

one_case <- function(tied, late) {
  d <- base
  if (tied) d <- transform(d, exit = ceiling(2 * exit) / 2, entry = floor(2 * entry) / 2)
  if (!late) d$entry <- 0
  d$state <- factor(d$status)
  curves <- lapply(0:1, function(a) {
    own <- d[d$arm == a, ]
    fit <- survfit(Surv(entry, exit, state) ~ 1, own, weights = w, id = id, influence = TRUE)
    at <- summary(fit, times)
    # R's own standard error of the area is too small with weights, so integrate the influence.
    influence <- fit$influence.pstate
    if (dim(influence)[2] > length(fit$time)) influence <- influence[, -1, ]
    widths <- diff(pmin(c(fit$time, Inf), 4))
    unweighted <- survfit(Surv(entry, exit, state) ~ 1, own, id = id)
    km <- function(...) summary(survfit(Surv(entry, exit, status > 0) ~ 1, own, weights = w, ...), times)
    scale <- at$std.err[3, 2] / sqrt(sum((own$w * influence[, findInterval(4, fit$time), 2])^2))
    stopifnot(abs(scale - 1) < 1e-9)
    list(risk = c(at$pstate[, 2:3]), se = c(at$std.err[, 2:3]),
         plain_se = c(summary(unweighted, times)$std.err[, 2:3]),
         lost = sum(widths * fit$pstate[, 2]),
         lost_se = sqrt(sum((own$w * influence[, , 2] %*% widths)^2)),
         survival = km()$surv, robust = km(robust = TRUE, id = own$id)$std.err,
         naive = km(robust = FALSE)$std.err)
  })
  cox <- lapply(1:2, function(cause) {
    fit <- function(by) coxph(Surv(entry, exit, status == cause) ~ arm, d, weights = w,
                              cluster = by, ties = "breslow", control = tight)
    c(coef(fit(d$id)), sqrt(c(vcov(fit(d$id)), fit(d$id)$naive.var, vcov(fit(d$group)))))
  })
  list(curves = curves, cox = cox)
}
gray <- lapply(1:2, function(cause) {
  fit <- with(base, cmprsk::crr(exit, status, arm, failcode = cause, cengroup = arm, gtol = 1e-13))
  c(fit$coef, sqrt(fit$var))
})
cases <- list(plain = one_case(FALSE, FALSE), tied = one_case(TRUE, FALSE),
              late = one_case(FALSE, TRUE), `tied late` = one_case(TRUE, TRUE))
cat(jsonlite::toJSON(list(data = base, cases = cases, crr = gray), dataframe = "columns", digits = NA))
