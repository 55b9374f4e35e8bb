# Makes exports_pooled.csv (haven 2.5.1, mice 3.15.0). From the repository's root:
#   python -m tests.files.test_export FOLDER && Rscript tests/files/exports.R FOLDER
library(haven)
library(mice, warn.conflicts = FALSE)
library(survival)
path <- function(name) file.path(commandArgs(trailingOnly = TRUE), name)
plain <- function(labelled) as.data.frame(as_factor(labelled))

csv <- read.csv(path("long.csv"), na.strings = "", stringsAsFactors = TRUE, encoding = "UTF-8")
csv$stage <- factor(csv$stage, c("low", "middle", "high"))
csv$grade <- factor(csv$grade)
imputed <- list(
  csv = as.mids(csv),
  dta = as.mids(plain(read_dta(path("long.dta"))), .imp = "mi_m", .id = "mi_id"),
  sav = as.mids(plain(read_sav(path("long.sav"))), .imp = "Imputation_", .id = "mi_id")
)
pooled <- function(file) {
  fits <- with(imputed[[file]], coxph(Surv(time, status) ~ x + smoker + stage + site + grade))
  found <- pool(fits)$pooled
  data.frame(file, term = found$term, coef = found$estimate, se = sqrt(found$t), found[c("df", "fmi")])
}
tables <- do.call(rbind, lapply(names(imputed), pooled))
write.csv(tables, "tests/files/exports_pooled.csv", row.names = FALSE)
