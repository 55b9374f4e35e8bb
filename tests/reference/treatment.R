# Freezes R's numbers:  Rscript tests/reference/treatment.R > tests/reference/treatment.json
# Needs the packages survival, cmprsk and jsonlite.
suppressMessages({library(survival); library(cmprsk)})
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)
fitted <- function(f) list(coef = unname(coef(f)), se = unname(sqrt(diag(vcov(f)))))
out <- list()

# Sets of the dead and the living in flchain, in the order of its rows
sets <- function(size) {
  pick <- function(status) cbind(head(flchain[flchain$death == status, ], 100 * size), set = rep(1:100, each = size))
  rbind(pick(1), pick(0))
}
out$exact <- list(
  two = fitted(clogit(death ~ kappa + lambda + sex + strata(set), sets(2), control = tight)),
  five = fitted(clogit(death ~ kappa + lambda + sex + strata(set), sets(5), control = tight)),
  cohort = fitted(coxph(Surv(ceiling(time / 100), status == 2) ~ age + log(bili) + strata(sex), pbc, ties = "exact", control = tight))
)

d <- mgus2
d$etime <- with(d, ifelse(pstat == 1, ptime, futime))
d$event <- with(d, ifelse(pstat == 1, 1, 2 * death))
gray <- function(time, group) unname(cuminc(time, d$event, group)$Tests[, c("stat", "pv")])
out$gray <- list(sex = gray(d$etime, d$sex), ages = gray(ceiling(d$etime / 12), findInterval(d$age, c(60, 75))))
out$gray$robust <- sapply(1:2, function(k) {
  rows <- finegray(Surv(etime, factor(event)) ~ id + sex, d, etype = as.character(k))
  coxph(Surv(fgstart, fgstop, fgstatus) ~ sex, rows, weights = fgwt, cluster = id, ties = "breslow")$rscore
})

r <- rotterdam
e <- unname(predict(glm(hormon ~ age + meno + size + factor(grade) + chemo + log1p(nodes) + log1p(pgr) + log1p(er),
                        binomial, r, control = list(epsilon = 1e-14)), type = "response"))
chance <- ifelse(r$hormon == 1, e, 1 - e)
weights <- list(ate = ifelse(r$hormon == 1, mean(r$hormon), 1 - mean(r$hormon)) / chance, att = e / chance, overlap = e * (1 - e) / chance)
out$propensity <- lapply(weights, function(w) {
  r$w <- w
  curves <- survfit(Surv(dtime, death) ~ hormon, r, weights = w, robust = TRUE)
  at <- summary(curves, times = 1826)
  c(fitted(coxph(Surv(dtime, death) ~ hormon, r, weights = w, robust = TRUE, control = tight)),
    list(survival = at$surv, survival_se = at$std.err, mean = unname(summary(curves, rmean = 1826)$table[, "rmean"])))
})
out$means <- unname(summary(survfit(Surv(dtime, death) ~ size, r), rmean = 1826)$table[, c("rmean", "se(rmean)")])
cat(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE, pretty = TRUE))
