# Makes glmnet.json: run `Rscript glmnet.R` in this directory.
# The data are stored with the fits, rounded first so that both languages read the same numbers.
library(glmnet)

set.seed(1)
n <- 80
p <- 12
x <- matrix(rnorm(n * p), n) + 0.7 * rnorm(n)
x[, 2] <- 50 + 10 * x[, 2]
x[, 9:12] <- x[, 9:12] > 0.8
x <- round(x, 2)
signal <- x[, 1] - 0.05 * (x[, 2] - 50) + x[, 9]
responses <- round(signal %o% c(1, 0.5, -1) + matrix(rnorm(3 * n), n), 2)
binary <- rbinom(n, 1, plogis(signal))
weights <- round(runif(n, 0.3, 3), 2)
folds <- sample(rep(1:5, length.out = n))
alphas <- c(0.15, 0.05, 0.01)

numbers <- function(values) {
  paste0("[", paste(sprintf("%.12g", as.vector(values)), collapse = ","), "]")
}
nested <- function(parts) paste0("[", paste(parts, collapse = ","), "]")
by_column <- function(values) nested(apply(as.matrix(values), 2, numbers))
path <- function(y, family) {
  coef(glmnet(x, y, family, weights = weights, lambda = alphas, thresh = 1e-20, maxit = 1e7))
}

# cv.glmnet would standardise each fold afresh, where wsurv standardises once.
share <- weights / sum(weights)
centred <- sweep(x, 2, colSums(share * x))
z <- sweep(centred, 2, sqrt(colSums(share * centred^2)), "/")
tuned <- function(y, family) {
  largest <- max(abs(colSums(share * z * y)))
  fit <- cv.glmnet(z, y, family = family, weights = weights, foldid = folds, standardize = FALSE,
                   lambda = largest * 0.8^(0:24), thresh = 1e-20, maxit = 1e7)
  # The squared error and the deviance are twice wsurv's losses.
  by_column(cbind(fit$lambda, fit$cvm / 2, fit$cvsd / 2))
}

fields <- c(
  version = sprintf('"%s"', packageVersion("glmnet")),
  x = by_column(x), responses = by_column(responses), binary = numbers(binary),
  weights = numbers(weights), folds = numbers(folds), alphas = numbers(alphas),
  squares = by_column(path(responses[, 1], "gaussian")),
  logistic = by_column(path(binary, "binomial")),
  group = nested(sapply(path(responses, "mgaussian"), by_column)),
  squares_cv = tuned(responses[, 1], "gaussian"),
  logistic_cv = tuned(binary, "binomial")
)
writeLines(c("{", paste0('"', names(fields), '": ', fields, collapse = ",\n"), "}"), "glmnet.json")
