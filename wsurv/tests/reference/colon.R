# Writes colon.json: Rscript colon.R > colon.json
# The data are the deaths in survival's colon, the trial of Laurie and others (1989) and Moertel
# and others (1990), with its three arms.
library(survival)
d <- subset(colon, etype == 2 & !is.na(nodes), c(time, status, rx, age, sex, nodes, obstruct))
d$group <- seq_len(nrow(d)) %/% 4
ps <- nnet::multinom(rx ~ I(age / 10) + sex + nodes + obstruct, d, reltol = 1e-16, maxit = 1000,
                     trace = FALSE, Hess = TRUE)
# BFGS stops early, so finish with Newton's method on multinom's own Hessian.
x <- model.matrix(ps); y <- model.matrix(~ rx - 1, d); beta <- coef(ps)
chances <- function(beta) prop.table(exp(cbind(0, x %*% t(beta))), 1)
for (i in 1:3) {
  step <- solve(ps$Hessian, c(crossprod(x, (y - chances(beta))[, -1])))
  beta <- beta + matrix(step, 2, byrow = TRUE)
}
w <- 1 / rowSums(chances(beta) * y)
cox <- function(...) coxph(Surv(time, status) ~ rx, d, weights = w, ties = "breslow",
                           control = coxph.control(eps = 1e-13, toler.chol = 1e-14), ...)
robust <- cox(robust = TRUE)
clustered <- coxph(Surv(time, status) ~ rx + cluster(group), d, weights = w, ties = "breslow")
km <- summary(survfit(Surv(time, status) ~ rx, d, weights = w, robust = TRUE), c(365, 1825))
cat(jsonlite::toJSON(dataframe = "columns", digits = NA, list(
  data = d, scores = unname(fitted(ps)), polished = unname(chances(beta)), theta = coef(robust),
  robust = vcov(robust), naive = robust$naive.var, clustered = vcov(clustered),
  wald = c(robust$wald.test), score = c(robust$rscore), survival = km$surv, se = km$std.err,
  logrank = survdiff(Surv(time, status) ~ rx, d)$chisq
)))
