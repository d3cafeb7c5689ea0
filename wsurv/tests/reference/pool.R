# Makes pool.json: run `Rscript pool.R` in this directory.
# mice imputes cholesterol in two of every three patients of survival's pbc trial. The weights and the
# fits are R's own, and the completed data are stored with the results.
library(jsonlite)
library(mice)
library(survival)

data <- subset(pbc, !is.na(trt) & id %% 3 > 0, c(time, status, hepato, age, chol))
data$event <- as.integer(data$status > 0)
data$status <- NULL
data$chol[seq_len(nrow(data)) %% 3 == 0] <- NA
completed <- complete(mice(data, m = 5, method = "pmm", seed = 1, printFlag = FALSE), "all")

fits <- lapply(completed, function(d) {
  p <- fitted(glm(hepato ~ age + chol, binomial, d))
  d$w <- ifelse(d$hepato == 1, 1 / p, 1 / (1 - p))
  cox <- coxph(Surv(time, event) ~ hepato, d, weights = w, robust = TRUE, ties = "breslow")
  curves <- survfit(Surv(time, event) ~ hepato, d, weights = w, robust = TRUE, id = seq_len(nrow(d)))
  at <- summary(curves, times = 3000)
  list(theta = unname(coef(cox)), variance = drop(vcov(cox)), s = at$surv, se = at$std.err)
})
pooled <- function(estimate, variance, n = Inf) {
  x <- pool.scalar(sapply(fits, estimate), sapply(fits, variance), n = n, k = 1)
  reach <- qt(0.975, x$df) * sqrt(x$t)
  list(q = unname(x$qhat), u = unname(x$u), estimate = x$qbar, within = x$ubar, between = x$b,
       se = sqrt(x$t), df = x$df, fmi = x$fmi, lower = x$qbar - reach, upper = x$qbar + reach,
       pvalue = 2 * pt(-abs(x$qbar) / sqrt(x$t), x$df))
}
theta <- function(n) pooled(function(f) f$theta, function(f) f$variance, n)

write_json(list(
  data = lapply(unname(completed), as.list),
  theta = theta(Inf),
  theta_12_df = theta(13),
  loglog = pooled(function(f) log(-log(f$s[2])), function(f) (f$se[2] / f$s[2] / log(f$s[2]))^2),
  difference = pooled(function(f) diff(f$s), function(f) sum(f$se^2)),
  log_risk_ratio = pooled(function(f) diff(log(1 - f$s)), function(f) sum((f$se / (1 - f$s))^2))
), "pool.json", digits = 12, auto_unbox = TRUE)
