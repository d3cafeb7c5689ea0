# Times tmerge on a cohort of the survival package, and prints the median in seconds. It writes the
# tables that tmerge was given, and the rows that it made, to the working folder.
# Usage: Rscript tmerge.R COHORT REPEATS
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "nafld") {
  patients <- nafld1
  labs <- lapply(split(nafld2, nafld2$test), function(d) {
    setNames(d[c("id", "days", "value")], c("id", "day", as.character(d$test[1])))
  })
} else {
  patients <- pbcseq[!duplicated(pbcseq$id), 1:6]
  labs <- list(visits = pbcseq[-(2:6)])
}

work <- function() {
  rows <- tmerge(patients, patients, id = id, status = event(futime, status))
  for (lab in labs) {
    carried <- sapply(names(lab)[-(1:2)], function(x) call("tdc", quote(day), as.name(x)))
    rows <- eval(bquote(tmerge(rows, lab, id = id, ..(carried)), splice = TRUE))
  }
  rows
}

write.csv(patients, "patients.csv", row.names = FALSE)
for (name in names(labs)) write.csv(labs[[name]], paste0("labs_", name, ".csv"), row.names = FALSE)
write.csv(work(), "rows.csv", row.names = FALSE)
cat(median(replicate(as.integer(arguments[2]), system.time(work())[["elapsed"]])))
