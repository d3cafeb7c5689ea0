# Writes nhefs.json: Rscript nhefs.R > nhefs.json
# "from_r" is the output of coxph and survfit. "from_equations" has what they do not compute, from
# the formulas in docs/methods.rst, written out with one row for each subject.
library(survival)
d <- read.csv("../../datasets/nhefs.csv")
confounders <- paste(
  "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + smokeyrs",
  "+ I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
times <- c(24, 60, 120)
n <- nrow(d)
arms <- list(d$qsmk == 0, d$qsmk == 1)
terms <- model.matrix(as.formula(paste("~", gsub("C(", "factor(", confounders, fixed = TRUE))), d)
f <- cbind(1, scale(terms[, -1]))

# Newton's method on a sum of losses, given each row's slope and curvature in the linear predictor.
# The answer is NULL if the loss has no minimum.
newton <- function(slope, curvature) {
  eta <- numeric(n)
  for (i in 1:100) {
    gradient <- crossprod(f, slope(eta))
    step <- try(drop(f %*% solve(crossprod(f, f * curvature(eta)), gradient)), silent = TRUE)
    if (inherits(step, "try-error")) return(NULL)
    eta <- eta - step
    if (max(abs(step)) < 1e-10) return(eta)
  }
  NULL
}
calibrate <- function(a) {
  eta <- newton(function(eta) (1 - a) - a * exp(-eta), function(eta) a * exp(-eta))
  a * (1 + exp(-eta))
}
score <- fitted(glm(d$qsmk ~ f - 1, binomial, control = list(epsilon = 1e-14)))
weights <- list(
  unweighted = rep(1, n),
  ml = ifelse(d$qsmk == 1, 1 / score, 1 / (1 - score)),
  cal_lin = calibrate(arms[[1]]) + calibrate(arms[[2]])
)

cox <- function(w) {
  coxph(Surv(months, death) ~ qsmk, d, weights = w, ties = "breslow", robust = TRUE, model = TRUE,
        control = coxph.control(eps = 1e-13, toler.chol = 1e-14))
}
from_r <- lapply(weights, function(w) {
  fit <- cox(w)
  curves <- function(robust) {
    summary(survfit(Surv(months, death) ~ qsmk, d, weights = w, id = 1:n, robust = robust), times)
  }
  list(
    hazard_ratio = list(estimate = coef(fit)[[1]], survival_naive = sqrt(fit$naive.var[1]),
                        survival_robust = sqrt(fit$var[1])),
    survival = list(estimate = curves(FALSE)$surv, survival_naive = curves(FALSE)$std.err,
                    survival_robust = curves(TRUE)$std.err)
  )
})

# An arm's weighted Kaplan-Meier estimate, its model-based standard error, and its imputed outcome.
kaplan_meier <- function(a, w, time) {
  steps <- sort(unique(d$months[a & d$death == 1 & d$months <= time]))
  at_risk <- a * outer(d$months, steps, ">=")
  dies <- a * d$death * outer(d$months, steps, "==")
  r <- colSums(w * at_risk)
  q <- colSums(w * dies) / r
  s <- prod(1 - q)
  slope_of_log <- drop(at_risk %*% (q / (r * (1 - q))) - dies %*% (1 / (r * (1 - q))))
  list(model_based = s * sqrt(sum(q / (1 - q) * colSums(w^2 * at_risk) / r^2)),
       u = s * (1 + sum(a * w) * slope_of_log))
}
each_arm_and_time <- function(value) do.call(cbind, lapply(arms, function(a) sapply(times, value, a)))

# The outcome regressions of an arm under calibration, with weights w - 1.
w <- weights$cal_lin
linear <- function(y, a) drop(f %*% lm.wfit(f[a, ], y[a], w[a] - 1)$coefficients)
logistic <- function(y, a) {
  eta <- newton(function(eta) a * (w - 1) * (plogis(eta) - y), function(eta) a * (w - 1) * dlogis(eta))
  if (is.null(eta)) linear(y, a) else plogis(eta)
}
augmented <- function(y, a, regression) a * w * y - (a * w - 1) * regression(y, a)
mean_and_se <- function(x) {
  list(estimate = colMeans(x), calibrated = sqrt(colSums(scale(x, scale = FALSE)^2)) / n)
}
calibrated_curves <- function(regression) {
  x <- each_arm_and_time(function(time, a) augmented(kaplan_meier(a, w, time)$u, a, regression))
  list(survival = mean_and_se(x), survival_difference = mean_and_se(x[, 4:6] - x[, 1:3]))
}

# The derivative of the log hazard ratio in each subject's weight.
derivative <- function(w) residuals(cox(w), "dfbeta", weighted = FALSE)
b <- derivative(w)
calibrated <- augmented(b, arms[[1]], linear) + augmented(b, arms[[2]], linear)
b <- derivative(weights$ml)
slope_of_weight <- ifelse(d$qsmk == 1, -1, 1) * (weights$ml - 1)
through_score <- f %*% solve(crossprod(f, f * score * (1 - score)), crossprod(f, slope_of_weight * b))
stacked <- weights$ml * b + (d$qsmk - score) * through_score

from_equations <- list(
  ml = list(
    hazard_ratio = list(stacked = sqrt(sum(stacked^2))),
    survival = list(model_based = c(
      each_arm_and_time(function(time, a) kaplan_meier(a, weights$ml, time)$model_based)
    ))
  ),
  cal_lin = c(
    list(hazard_ratio = list(estimate = coef(cox(w))[[1]], calibrated = sqrt(sum(calibrated^2)))),
    calibrated_curves(linear)
  ),
  cal = calibrated_curves(logistic)
)
record <- list(
  formula = "Surv(months, death) ~ qsmk", confounders = confounders, times = times,
  order = "qsmk=0 at each time, then qsmk=1; keys other than estimate are standard errors",
  from_r = from_r, from_equations = from_equations
)
cat(jsonlite::toJSON(record, digits = 12, auto_unbox = TRUE, pretty = 1), "\n", sep = "")
