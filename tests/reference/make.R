# Freezes R's numbers for the tests:  Rscript tests/reference/make.R > tests/reference/r.json
# Needs the packages survival, mice, mitml and jsonlite.
suppressMessages({library(survival); library(mice)})
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)
pbc$dead <- as.integer(pbc$status == 2)
mgus2$etime <- with(mgus2, ifelse(pstat == 1, ptime, futime))
mgus2$event <- with(mgus2, ifelse(pstat == 1, 1, 2 * death))

spline <- function(x, k) {
  n <- length(k); cube <- function(u) pmax(x - u, 0)^3
  cbind(x, sapply(k[1:(n - 2)], function(u)
    cube(u) - (cube(k[n - 1]) * (k[n] - u) - cube(k[n]) * (k[n - 1] - u)) / (k[n] - k[n - 1])) / (k[n] - k[1])^2)
}
death_knots <- quantile(pbc$time[pbc$dead == 1], c(.05, .25, .5, .75, .95))
age_knots <- quantile(pbc$age, c(.05, .35, .65, .95))
pbc$thick <- factor(pbc$edema > 0)
# One row per patient and event time, with the time functions as ordinary covariates.
cgd_split <- survSplit(Surv(tstart, tstop, status) ~ ., cgd, cut = unique(cgd$tstop[cgd$status == 1]))
cgd_split$rifn <- as.integer(cgd_split$treat == "rIFN-g")

fits <- list(
  efron = coxph(Surv(time, dead) ~ age + log(bili) + sex + factor(edema), pbc, control = tight),
  complete_cases = coxph(Surv(time, dead) ~ age + chol + trt, pbc, control = tight),
  heavy_ties = coxph(Surv(etime, event == 2) ~ age + sex, mgus2, control = tight),
  breslow = coxph(Surv(etime, event == 2) ~ age + sex, mgus2, ties = "breslow", control = tight),
  robust = coxph(Surv(etime, event == 2) ~ age + sex, mgus2, robust = TRUE, control = tight),
  robust_breslow = coxph(Surv(etime, event == 2) ~ age + sex, mgus2, robust = TRUE, ties = "breslow", control = tight),
  strata = coxph(Surv(time, dead) ~ age + log(bili) + strata(sex, thick), pbc, control = tight),
  interaction = coxph(Surv(time, dead) ~ age * sex + I(albumin^2), pbc, control = tight),
  rcs = coxph(Surv(time, dead) ~ spline(age, age_knots) + sex, pbc, control = tight),
  counting = coxph(Surv(start, stop, event) ~ age + surgery + transplant, heart, control = tight),
  entry = coxph(Surv(age, age + futime / 12, death) ~ sex + hgb, mgus2, control = tight),
  repeated = coxph(Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat), cgd, cluster = id, control = tight),
  tt_spline = coxph(Surv(time, dead) ~ age + log(bili) + tt(log(bili)), pbc, control = tight,
                    tt = function(x, t, ...) x * spline(t, death_knots)),
  tt_log = coxph(Surv(time, dead) ~ age + albumin + tt(albumin) + strata(sex), pbc, control = tight,
                 tt = function(x, t, ...) x * log(t)),
  tt_linear = coxph(Surv(etime, event == 2) ~ sex + age + tt(age), mgus2, control = tight,
                    tt = function(x, t, ...) x * t),
  tt_steps = coxph(Surv(etime, event == 2) ~ sex + age + tt(age), mgus2, control = tight,
                   tt = function(x, t, ...) x * cbind(t > 12 & t <= 60, t > 60)),
  tt_repeated = coxph(Surv(tstart, tstop, status) ~ age + rifn + I(rifn * spline(tstop, c(50, 200, 300))) + strata(hos.cat),
                      cgd_split, cluster = id, control = tight)
)
out <- list(versions = lapply(c(survival = "survival", mice = "mice"), function(p) as.character(packageVersion(p))))
out$cox <- lapply(fits, function(f) list(coef = unname(coef(f)), se = unname(sqrt(diag(vcov(f))))))
out$zph <- lapply(fits[c("efron", "heavy_ties", "breslow", "strata", "counting", "entry")], function(f)
  sapply(c("km", "identity", "log"), function(g) unname(cox.zph(f, transform = g)$table[, "chisq"]), simplify = FALSE))
out$concordance <- lapply(fits[c("efron", "heavy_ties", "strata", "counting")], function(f) {
  found <- if (is.null(f$y) || ncol(f$y) == 2) concordance(f) else concordance(f, cluster = heart$id)
  c(found$concordance, sqrt(found$var))
})

curve <- function(fit, new, times) {
  found <- summary(survfit(fit, new), times = times)
  list(estimate = as.vector(found$surv), se = as.vector(found$std.err))
}
new <- data.frame(age = c(60, 80), sex = c("F", "M"))
out$survfit <- list(
  heavy_ties = curve(fits$heavy_ties, new, c(12, 60, 240)),
  breslow = curve(fits$breslow, new, c(12, 60, 240)),
  strata = curve(fits$strata, data.frame(age = c(50, 60), bili = c(1, 3), sex = factor(c("f", "m"), levels(pbc$sex)), thick = factor(FALSE, c(FALSE, TRUE))), c(1000, 2000, 3000)),
  counting = curve(fits$counting, data.frame(age = c(0, -5), surgery = 0:1, transplant = factor(0:1)), c(10, 100, 500))
)
steps <- survSplit(Surv(etime, event == 2) ~ ., transform(mgus2, event2 = event), cut = c(12, 60), episode = "period", event = "died")
steps <- transform(steps, second = age * (period == 2), third = age * (period == 3))
stepped <- coxph(Surv(tstart, etime, died) ~ sex + age + second + third, steps, control = tight)
path <- data.frame(tstart = c(0, 12, 60), etime = c(12, 60, 400), died = 0, sex = "M", age = 80, second = c(0, 80, 0), third = c(0, 0, 80), who = 1)
found <- summary(survfit(stepped, path, id = who), times = c(12, 60, 240))
out$survfit$tt_steps <- list(estimate = found$surv, se = found$std.err)

multi <- coxph(Surv(etime, factor(event)) ~ age + sex, mgus2, id = id, ties = "breslow", control = tight)
found <- survfit(multi, new)
out$multistate <- found$pstate[findInterval(c(12, 60, 240), found$time), , ]  # time, row, state

found <- summary(survfit(Surv(etime, factor(event)) ~ sex, mgus2), times = c(12, 60, 240))
out$aalen_johansen <- list(estimate = found$pstate, se = found$std.err)

# Five completed versions of pbc, by a rule that the tests repeat: in version i, the j-th gap of a
# column takes observed value number (7 i j) modulo their count, from 0.
versions <- lapply(1:5, function(i) {
  for (name in c("chol", "stage")) {
    gap <- is.na(pbc[[name]]); seen <- pbc[[name]][!gap]
    pbc[[name]][gap] <- seen[(7 * i * seq_len(sum(gap))) %% length(seen) + 1]
  }
  pbc
})
large <- as.mira(lapply(versions, function(d) coxph(Surv(time, dead) ~ age + log(chol) + factor(stage), d, control = tight)))
small <- as.mira(lapply(versions, function(d) coxph(Surv(time, dead) ~ age + log(chol), d, control = tight)))
pooled <- pool(large)
out$pool <- c(as.list(pooled$pooled[c("estimate", "t", "df", "fmi", "lambda")]), list(p = summary(pooled)$p.value))
out$d1 <- unname(D1(large, small, dfcom = pooled$pooled$dfcom[1])$result[1, 1:4])
cat(jsonlite::toJSON(out, auto_unbox = TRUE, digits = 12, pretty = TRUE))
