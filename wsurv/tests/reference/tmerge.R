# Writes tmerge.json: Rscript tmerge.R > tmerge.json
# tmerge on the first 12 patients of survival's pbcseq and nafld. The nafld tables have values from
# before time zero and after the end, and repeated records; pbcseq has empty cells.
library(survival)
visits <- subset(pbcseq, id <= 12)
patients <- visits[!duplicated(visits$id), c("id", "futime", "status")]
labs <- visits[c("id", "day", "bili", "chol", "ascites")]
rows <- tmerge(patients, patients, id = id, status = event(futime, status))
rows <- tmerge(rows, labs, id = id, bili = tdc(day, bili), chol = tdc(day, chol),
               ascites = tdc(day, ascites))
pbc <- list(patients = patients, labs = list(labs), rows = as.data.frame(rows))

patients <- subset(nafld1, id <= 12, c(id, futime, status))
diagnosed <- subset(nafld3, id <= 12 & event == "htn")
patients$htn_day <- diagnosed$days[match(patients$id, diagnosed$id)]
labs <- lapply(c("hdl", "sbp"), function(name) {
  setNames(subset(nafld2, id <= 12 & test == name, c(id, days, value)), c("id", "day", name))
})
rows <- tmerge(patients, patients, id = id, status = event(futime, status), htn = tdc(htn_day))
rows <- tmerge(rows, labs[[1]], id = id, hdl = tdc(day, hdl))
rows <- tmerge(rows, labs[[2]], id = id, sbp = tdc(day, sbp))
nafld <- list(patients = patients, labs = labs, rows = as.data.frame(rows))
cat(jsonlite::toJSON(list(pbcseq = pbc, nafld = nafld), dataframe = "columns", na = "null",
                     digits = NA, rownames = FALSE), "\n")
