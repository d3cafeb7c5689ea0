# Writes survey.json: Rscript survey.R > survey.json
# svycoxph on a stratified cluster sample, and on a subset that leaves some clusters empty.
library(survey)
set.seed(1)
n <- 160
d <- data.frame(stratum = sample(6, n, TRUE), treatment = rbinom(n, 1, 0.5), age = sample(30:80, n, TRUE))
d$psu <- sapply(d$stratum, function(h) sample(2 + h %% 3, 1))
d$weight <- round(runif(n, 1, 3) * d$stratum, 1)
d$time <- ceiling(10 * rexp(n, exp(0.4 * d$treatment + 0.3 * d$psu - 0.1 * d$stratum)))
d$event <- rbinom(n, 1, 0.8)
d$kept <- d$age > 40 & !(d$psu == 1 & d$stratum <= 3) & d$stratum != 6
theta <- function(design) {
  fit <- svycoxph(Surv(time, event) ~ treatment, design, method = "breslow")
  unname(c(coef(fit), SE(fit)))
}
clusters <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = d, nest = TRUE)
subjects <- svydesign(~1, strata = ~stratum, weights = ~weight, data = d)
cat(jsonlite::toJSON(list(
  data = as.list(d),
  psu = list(all = theta(clusters), subset = theta(subset(clusters, kept))),
  subjects = list(all = theta(subjects), subset = theta(subset(subjects, kept)))
), digits = NA), "\n")
