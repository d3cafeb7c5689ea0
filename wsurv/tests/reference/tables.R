# Makes tables.json: run `Rscript tables.R` in this directory.
# The cohort is every fourth patient of survival's colon trial, stored with the results.
# The weights are R's own: a multinomial or logistic fit, times any sampling weights.
library(jsonlite)
library(nnet)
library(survey)
library(survival)

data <- subset(colon, etype == 2 & id %% 4 == 0, c(time, status, rx, age, sex, nodes, extent, differ))
data$rx <- as.character(data$rx)
data$extent <- c("submucosa", "muscle", "serosa", "serosa")[data$extent]
data$sampling <- 1 + seq_len(nrow(data)) %% 3
data$entry <- floor(data$time * (seq_len(nrow(data)) %% 5) / 10)
data$stratum <- seq_len(nrow(data)) %% 4
data$psu <- seq_len(nrow(data)) %% 28

moments <- function(x, w) {
  fit <- cov.wt(cbind(x), w / sum(w))
  c(mean = unname(fit$center), variance = drop(fit$cov))
}
distribution <- function(x, w, at) sapply(at, function(v) sum(w[x <= v]) / sum(w))
quartiles <- function(x, w) {
  p <- c(0.5, 0.25, 0.75)
  if (all(w == round(w))) return(unname(quantile(rep(x, w), p, type = 2)))
  sapply(p, function(q) min(x[distribution(x, w, x) >= q]))
}

describe <- function(x, arm, before, after, target) {
  known <- !is.na(x)
  by_arm <- function(f, w, ...) {
    unname(sapply(levels(arm), function(a) f(x[known & arm == a], w[known & arm == a], ...)))
  }
  first <- by_arm(moments, before)
  variance <- if (length(unique(x[known])) == 2) first[1, ] * (1 - first[1, ]) else first[2, ]
  scale <- sqrt(if (is.na(target)) mean(variance) else variance[levels(arm) == target])
  pairs <- combn(nlevels(arm), 2)
  lapply(list(before = before, after = after), function(w) {
    m <- by_arm(moments, w)
    f <- by_arm(distribution, w, sort(unique(x)))
    list(
      mean = m[1, ], sd = sqrt(m[2, ]), sum = by_arm(function(x, w) sum(x * w), w),
      quartiles = t(by_arm(quartiles, w)),
      smd = I((m[1, pairs[2, ]] - m[1, pairs[1, ]]) / scale),
      variance_ratio = I(m[2, pairs[2, ]] / m[2, pairs[1, ]]),
      ks = I(apply(pairs, 2, function(p) max(abs(f[, p[2]] - f[, p[1]]))))
    )
  })
}

study <- function(arms, target = NA, sampled = FALSE) {
  d <- subset(data, rx %in% arms & !is.na(nodes))
  d$arm <- factor(d$rx, arms)
  d$before <- if (sampled) d$sampling else rep(1, nrow(d))
  model <- arm ~ age + sex + nodes + extent
  if (length(arms) == 2) {
    p <- fitted(glm(model, quasibinomial, d, before, control = list(epsilon = 1e-14)))
    p <- cbind(1 - p, p)
  } else {
    p <- fitted(multinom(model, d, before, reltol = 0, abstol = 0, maxit = 10000, trace = FALSE))
  }
  wanted <- if (is.na(target)) 1 else p[, arms == target]
  d$after <- unname(d$before * wanted / p[cbind(seq_len(nrow(d)), as.integer(d$arm))])
  terms <- c(
    d[c("age", "sex", "nodes", "differ")],
    sapply(sort(unique(d$extent)), function(x) as.numeric(d$extent == x), simplify = FALSE)
  )
  years <- function(formula, w) {
    fit <- pyears(formula, cbind(d, w = w), weights = w, scale = 1)
    list(events = as.vector(fit$event), person_time = as.vector(fit$pyears))
  }
  follow_up <- function(w, entry = 0) {
    fit <- survfit(Surv(time - entry, 1 - status) ~ arm, cbind(d[names(d) != "entry"], w, entry), w)
    list(median = as.vector(quantile(fit, 0.5, FALSE)), censored = as.vector(rowsum(w * (1 - d$status), d$arm)))
  }
  # Exact limits for the number of events that has the rate's variance under the survey design.
  survey_limits <- function(w) {
    design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = cbind(d, w))
    t(sapply(levels(d$arm), USE.NAMES = FALSE, function(a) {
      part <- subset(design, arm == a)
      rate <- svyratio(~status, ~time, part)
      events <- (coef(rate) / SE(rate) * qnorm(0.95) / qt(0.95, degf(part)))^2
      unname(coef(rate) * qgamma(c(0.05, 0.95), events + 0:1) / events)
    }))
  }
  exact <- function(x) as.vector(poisson.test(sum(x$status), sum(x$time), conf.level = 0.9)$conf.int)
  list(
    follow_up = list(crude = follow_up(1), weighted = follow_up(d$after), delayed = follow_up(d$after, d$entry)),
    limits = list(
      exact = unname(t(sapply(split(d, d$arm), exact))),
      crude = survey_limits(1), weighted = survey_limits(d$after)
    ),
    weights = d$after,
    terms = lapply(terms, describe, d$arm, d$before, d$after, target),
    crude = years(Surv(time, status) ~ arm, 1),
    weighted = years(Surv(time, status) ~ arm, d$after),
    delayed = years(Surv(entry, time, status) ~ arm, d$after)
  )
}

two <- c("Obs", "Lev+5FU")
three <- c("Obs", "Lev", "Lev+5FU")
results <- list(
  version = R.version.string, data = as.list(data),
  ate = study(two), att = study(two, "Lev+5FU"), atc = study(two, "Obs", sampled = TRUE),
  three = study(three, sampled = TRUE), three_att = study(three, "Lev")
)
writeLines(toJSON(results, digits = I(12), auto_unbox = TRUE, na = "null"), "tables.json")
