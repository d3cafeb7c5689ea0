# Makes multinom.json: run `Rscript multinom.R` in this directory.
# The cohort is every third patient of survival's colon trial, stored with the fit.
library(nnet)
library(survival)

data <- subset(colon, etype == 2 & id %% 3 == 0 & !is.na(nodes), c(rx, age, sex, nodes))
data$rx <- as.integer(data$rx) - 1
data$weight <- 0.5 + seq_len(nrow(data)) %% 4 / 2

# multinom stops when the likelihood stalls, which leaves the coefficients right to about 1e-8.
# Newton steps with nnet's own Hessian and fitted values finish the job.
x <- model.matrix(~ age + sex + nodes, data)
at <- function(...) {
  multinom(factor(rx) ~ age + sex + nodes, data, weights = weight, Hess = TRUE, trace = FALSE, ...)
}
fit <- at(reltol = 0, abstol = 0, maxit = 10000)
raw <- coef(fit)
for (step in 1:2) {
  score <- crossprod(x, data$weight * residuals(fit)[, -1])
  moved <- t(coef(fit)) + solve(fit$Hessian, as.vector(score))
  fit <- at(Wts = as.vector(rbind(0, cbind(0, moved))), maxit = 0)
}

numbers <- function(values) paste0("[", paste(sprintf("%.15g", values), collapse = ","), "]")
fields <- c(
  version = sprintf('"%s"', packageVersion("nnet")), sapply(data, numbers),
  raw_params = numbers(t(raw)), params = numbers(t(coef(fit))),
  information = numbers(fit$Hessian), loglike = numbers(logLik(fit))
)
writeLines(c("{", paste0('"', names(fields), '": ', fields, collapse = ",\n"), "}"), "multinom.json")
