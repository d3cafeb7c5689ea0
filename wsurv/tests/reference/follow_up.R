# Writes follow_up.json: Rscript follow_up.R > follow_up.json
# Weights for treatment, adherence and censoring by glm, then survfit and coxph with those weights.
library(survival)
set.seed(1)
subject <- function(id) {
  age <- round(rnorm(1), 1)
  arm <- rbinom(1, 1, plogis(0.5 * age))
  start <- 0; lab <- age / 2; rows <- NULL
  repeat {
    lab <- round(0.7 * lab - 0.2 * arm + rnorm(1, 0, 0.7), 1)
    stop <- min(start + sample(3, 1), 8)
    kept <- start == 0 || runif(1) > plogis(-2 + 0.7 * lab)
    end <- sample(0:3, 1, prob = c(8, exp(0.6 * lab), 0.6, exp(0.5 * lab)))
    rows <- rbind(rows, data.frame(id, age, arm, start, stop, lab, kept, status = end %% 3))
    if (end > 0 || stop == 8) return(cbind(rows, last = rows$stop == stop))
    start <- stop
  }
}
visits <- do.call(rbind, lapply(1:160, subject))
by_subject <- function(x, d, f) ave(as.numeric(x), d$id, FUN = f)

analysis <- function(adherence, censoring) {
  d <- visits
  score <- fitted(glm(arm ~ age, binomial, d[d$start == 0, ]))[d$id]
  d$weight <- 1 / ifelse(d$arm == 1, score, 1 - score)
  models <- list()
  if (adherence) {
    d <- d[by_subject(!d$kept, d, cumsum) == !d$kept, ]
    d$p <- 1
    for (a in 0:1) {
      rows <- d$arm == a & d$start > 0
      fit <- glm(kept ~ lab + age, binomial, d[rows, ], epsilon = 1e-12)
      d$p[rows] <- fitted(fit)
      models$adherence[[a + 1]] <- unname(coef(fit))
    }
    d$weight <- d$weight / by_subject(d$p, d, cumprod)
    d <- d[d$kept, ]
  }
  if (censoring) {
    d$end <- d$stop
    d <- d[rep(seq_len(nrow(d)), d$stop - d$start), ]
    d$stop <- by_subject(d$stop, d, seq_along)
    d$start <- d$stop - 1
    d$status[d$stop < d$end] <- 0
    d$lost <- d$last & d$stop == d$end & d$status == 0 & d$stop < 8
    d$p <- 1
    for (a in 0:1) {
      rows <- d$arm == a & d$status == 0 & d$stop %in% d$stop[d$lost & d$arm == a]
      fit <- glm(lost ~ lab + factor(stop), binomial, d[rows, ], epsilon = 1e-12)
      d$p[rows] <- 1 - fitted(fit)
      models$censoring[[a + 1]] <- unname(coef(fit))
    }
    d$weight <- d$weight * d$p / by_subject(d$p, d, cumprod)
  }
  any_event <- Surv(start, stop, status > 0) ~ arm
  curves <- summary(survfit(any_event, d, weights = weight, id = id, robust = TRUE), times = c(3, 7))
  # Each row is its own subject here, as survfit keeps one weight for each id in a multi-state curve.
  causes <- survfit(Surv(start, stop, factor(status)) ~ arm, d, weights = weight, id = seq_along(id))
  cox <- coxph(any_event, d, weights = weight, cluster = id, ties = "breslow")
  list(survival = curves$surv, se = curves$std.err, theta = unname(c(coef(cox), sqrt(vcov(cox)))),
       incidence = summary(causes, times = c(3, 7))$pstate[, 2], models = models)
}
cat(jsonlite::toJSON(list(
  data = as.list(visits[names(visits) != "last"]),
  adherence = analysis(TRUE, FALSE), censoring = analysis(FALSE, TRUE), both = analysis(TRUE, TRUE)
), digits = 10), "\n")
