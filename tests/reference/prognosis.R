# Freezes R's numbers:  Rscript tests/reference/prognosis.R > tests/reference/prognosis.json
# Needs the packages survival, riskRegression and jsonlite.
suppressMessages({library(survival); library(riskRegression); library(prodlim)})
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)
d <- na.omit(mgus2)
d$etime <- with(d, ifelse(pstat == 1, ptime, futime))
d$event <- with(d, ifelse(pstat == 1, 1, 2 * death))
d$w <- 1 + d$id %% 3
out <- list()

old <- d[d$id %% 2 == 0, ]; new <- d[d$id %% 2 == 1, ]
split <- finegray(Surv(etime, factor(event)) ~ ., old, etype = "1")
fg <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + sex + mspike, split, weights = fgwt, control = tight)
# Each cause's Cox model, joined by the matrix exponential of each month's hazards
hazards <- lapply(1:2, function(k) {
  fit <- coxph(Surv(etime, event == k) ~ age + sex + mspike, old, control = tight)
  diff(summary(survfit(fit, new), times = 0:120)$cumhaz)
})
total <- hazards[[1]] + hazards[[2]]
falls <- -diff(rbind(1, exp(-apply(total, 2, cumsum))))
incidence <- function(k) unname(colSums(falls * hazards[[k]] / pmax(total, 1e-300)))
risks <- list(
  fine_gray = list(1, 1 - as.vector(summary(survfit(fg, new), times = 120)$surv)),
  cause_1 = list(1, incidence(1)),
  cause_2 = list(2, incidence(2))
)
out$score <- lapply(risks, function(own) {
  s <- Score(list(m = own[[2]]), Hist(etime, event) ~ 1, new, times = 120, cause = own[[1]], summary = "ipa")
  list(first_risks = own[[2]][1:5], auc = s$AUC$score$AUC,
       brier = s$Brier$score$Brier[2], brier_se = s$Brier$score$se[2], ipa = s$Brier$score$IPA[2])
})

whole <- finegray(Surv(etime, factor(event)) ~ ., d, etype = "1")
fits <- list(
  plain = coxph(Surv(futime, death) ~ age + sex + offset(-0.2 * hgb), d, control = tight),
  weighted = coxph(Surv(futime, death) ~ age + sex + offset(-0.2 * hgb), d, weights = w, robust = TRUE, control = tight),
  fine_gray = coxph(Surv(fgstart, fgstop, fgstatus) ~ age + sex + offset(-0.2 * hgb), whole, weights = fgwt, cluster = id, control = tight)
)
out$offset <- lapply(fits, function(f) list(coef = unname(coef(f)), se = unname(sqrt(diag(vcov(f))))))
out$offset$concordance <- concordance(fits$plain)$concordance
out$offset$zph <- unname(cox.zph(fits$plain)$table[1:2, "chisq"])
cat(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE, pretty = TRUE))
