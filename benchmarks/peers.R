# Times one job on the arrays in the working folder, and prints the median in seconds.
# Usage: Rscript peers.R JOB REPEATS
suppressPackageStartupMessages({
  library(survival)
  library(glmnet)
})
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) readBin(name, "double", file.size(name) / 8)
treatment <- read("treatment")
n <- length(treatment)
set.seed(1)

main_job <- function() {
  covariates <- data.frame(treatment, matrix(read("x"), n))
  data <- data.frame(time = read("time"), event = read("event"), treatment, id = seq_len(n))
  function() {
    score <- fitted(glm(treatment ~ ., binomial, covariates))
    data$weight <- ifelse(treatment == 1, 1 / score, 1 / (1 - score))
    survfit(Surv(time, event) ~ treatment, data, weights = weight, id = id, robust = TRUE)
    coxph(Surv(time, event) ~ treatment, data, weights = weight, ties = "breslow", robust = TRUE)
  }
}

two_causes <- function() {
  covariates <- data.frame(treatment, matrix(read("x"), n))
  data <- data.frame(time = read("time"), cause = factor(read("event")), treatment, id = seq_len(n))
  function() {
    score <- fitted(glm(treatment ~ ., binomial, covariates))
    data$weight <- ifelse(treatment == 1, 1 / score, 1 / (1 - score))
    survfit(Surv(time, cause) ~ treatment, data, weights = weight, id = id)
  }
}

per_protocol <- function() {
  x <- matrix(read("x"), n)
  data <- data.frame(id = read("id"), start = read("start"), stop = read("stop"),
                     event = read("event"), kept = read("kept"), treatment, x)
  terms <- grep("^X", names(data), value = TRUE)
  function() {
    first <- data$start == 0
    score <- fitted(glm(reformulate(terms, "treatment"), binomial, data[first, ]))[cumsum(first)]
    staying <- rep(1, n)
    for (arm in 0:1) {
      rows <- !first & treatment == arm
      staying[rows] <- fitted(glm(reformulate(terms, "kept"), binomial, data[rows, ]))
    }
    data$weight <- 1 / ifelse(treatment == 1, score, 1 - score) / ave(staying, data$id, FUN = cumprod)
    kept <- data[data$kept == 1, ]
    formula <- Surv(start, stop, event) ~ treatment
    survfit(formula, kept, weights = weight, id = id, robust = TRUE)
    coxph(formula, kept, weights = weight, cluster = id, ties = "breslow")
  }
}

visits <- function() {
  data.frame(id = read("id"), start = read("start"), stop = read("stop"), event = read("event"),
             treatment, matrix(read("x"), n))
}

compare_copies <- function(formula, copies) {
  environment(formula) <- environment()
  survfit(formula, copies, weights = weight, id = copy, cluster = id, robust = TRUE)
  coxph(formula, copies, weights = weight, cluster = id, ties = "breslow")
}

grace_period <- function() {
  data <- visits()
  model <- reformulate(grep("^X", names(data), value = TRUE), "treatment")
  function() {
    waiting <- data$start == 0 | c(0, head(data$treatment, -1)) == 0
    clones <- function(arm, decides) {
      chance <- rep(1, n)
      starting <- fitted(glm(model, binomial, data[decides, ]))
      chance[decides] <- if (arm == 1) starting else 1 - starting
      left <- ave(as.numeric(decides & treatment != arm), data$id, FUN = cummax)
      weight <- 1 / ave(chance, data$id, FUN = cumprod)
      cbind(data[1:4], arm, weight, copy = 2 * data$id + arm)[left == 0, ]
    }
    both <- rbind(clones(0, waiting), clones(1, waiting & data$start == 5))
    compare_copies(Surv(start, stop, event) ~ arm, both)
  }
}

sequential_trials <- function() {
  data <- visits()
  model <- reformulate(grep("^X", names(data), value = TRUE), "treatment")
  function() {
    first <- data$start == 0
    last <- which(c(first[-1], TRUE))[cumsum(first)]
    opens <- data$start <= 11 & (first | c(0, head(data$treatment, -1)) == 0)
    trials <- data[opens, ]
    score <- fitted(glm(model, binomial, trials))
    trials$weight <- 1 / ifelse(trials$treatment == 1, score, 1 - score)
    trials$time <- data$stop[last[opens]] - trials$start
    trials$event <- data$event[last[opens]]
    trials$copy <- seq_len(nrow(trials))
    compare_copies(Surv(time, event) ~ treatment, trials)
  }
}

dense_lasso <- function() {
  x <- matrix(read("x"), n)
  function() cv.glmnet(x, treatment, family = "binomial", nfolds = 5)
}

sparse_lasso <- function() {
  starts <- read("indptr")
  x <- Matrix::sparseMatrix(i = read("indices"), p = starts, x = read("data"), index1 = FALSE,
                            dims = c(n, length(starts) - 1))
  function() {
    cv.glmnet(x, treatment, family = "binomial", nfolds = 5, nlambda = 20,
              lambda.min.ratio = 0.8^19)
  }
}

work <- get(arguments[1])()
cat(median(replicate(as.integer(arguments[2]), system.time(work())[["elapsed"]])))
