# Makes survival.json: four small data sets and what R survival says of them.
# Run in this folder: Rscript survival.R
library(survival)
set.seed(20)

make <- function(tied, weighted, n = 90) {
  treatment <- rbinom(n, 1, 0.45)
  lifetime <- rexp(n, 0.25 * exp(0.4 * treatment))
  time <- pmin(lifetime, runif(n, 2, 12))
  data.frame(
    time = if (tied) ceiling(time) else round(time, 6),
    event = as.integer(time == lifetime),
    treatment = treatment,
    weight = if (weighted) round(runif(n, 0.3, 4), 3) else rep(1, n),
    family = sample(30, n, replace = TRUE)
  )
}

analyse <- function(data) {
  data$id <- seq_len(nrow(data))
  outcome <- Surv(time, event) ~ treatment
  times <- c(1, 2.5, 4, 6)
  shares <- c(0.25, 0.5, 0.7)
  control <- coxph.control(eps = 1e-13, toler.chol = 1e-14)
  cox <- coxph(outcome, data, weights = weight, ties = "breslow", robust = TRUE, control = control)
  grouped <- coxph(outcome, data, weights = weight, ties = "breslow", cluster = family, control = control)
  naive <- survfit(outcome, data, weights = weight, robust = FALSE)
  robust <- survfit(outcome, data, weights = weight, id = id, robust = TRUE, influence = TRUE)
  loglog <- survfit(outcome, data, weights = weight, id = id, robust = TRUE, conf.type = "log-log")

  # One arm at a time: survfit numbers its clusters within a stratum.
  cluster_se <- unlist(lapply(0:1, function(arm) {
    fit <- survfit(Surv(time, event) ~ 1, data[data$treatment == arm, ], weights = weight,
                   cluster = family, robust = TRUE)
    summary(fit, times = times)$std.err
  }))
  # The robust error of a restricted mean is the integral of R's influence values.
  rmst_se <- sapply(1:2, function(arm) {
    widths <- diff(pmin(c(robust[arm]$time, Inf), 6))
    sqrt(sum((robust$influence.surv[[arm]] %*% widths)^2))
  })
  means <- summary(naive, rmean = 6)$table
  at <- function(fit) summary(fit, times = times)
  by_arm <- function(values) as.vector(t(values))
  quantiles <- quantile(loglog, shares)

  list(
    data = as.list(data[1:5]), times = times, shares = shares, horizon = 6,
    theta = unname(coef(cox)),
    theta_se = list(survival_naive = sqrt(cox$naive.var[1]), survival_robust = sqrt(cox$var[1])),
    theta_cluster_se = sqrt(grouped$var[1]),
    dfbeta = unname(residuals(cox, "dfbeta")),
    score_test = list(survival_naive = unname(cox$score), survival_robust = cox$rscore[1]),
    cluster_score_test = grouped$rscore[1],
    survdiff = survdiff(outcome, data)$chisq,
    survival = at(naive)$surv, weighted_at_risk = at(naive)$n.risk,
    survival_se = list(survival_naive = at(naive)$std.err, survival_robust = at(robust)$std.err),
    cluster_se = cluster_se,
    limits = list(
      log = list(lower = at(robust)$lower, upper = at(robust)$upper),
      loglog = list(lower = at(loglog)$lower, upper = at(loglog)$upper)
    ),
    rmst = unname(means[, "rmean"]),
    rmst_se = list(survival_naive = unname(means[, "se(rmean)"]), survival_robust = rmst_se),
    quantile = list(estimate = by_arm(quantiles$quantile), lower = by_arm(quantiles$lower),
                    upper = by_arm(quantiles$upper))
  )
}

results <- list(
  version = as.character(packageVersion("survival")),
  tied = analyse(make(TRUE, FALSE)),
  untied = analyse(make(FALSE, FALSE)),
  weighted_tied = analyse(make(TRUE, TRUE)),
  weighted_untied = analyse(make(FALSE, TRUE))
)
writeLines(jsonlite::toJSON(results, digits = NA, auto_unbox = TRUE, na = "null"), "survival.json")
