# Makes mice_long.csv and mice_pooled.csv. Run it in this folder (mice 3.15.0).
library(mice)
library(survival)
set.seed(1)
n <- 60
d <- data.frame(time = ceiling(rexp(n, 1 / 300)), status = rbinom(n, 1, 0.8))
d$age <- round(rnorm(n, 62, 9))
d$wt.loss <- replace(round(rnorm(n, 10, 8), 1), c(2, 11, 25, 40, 41, 58), NA)
d$meal.cal <- replace(round(rlnorm(n, 6.8, 0.4)), seq(4, n, 5), NA)
d$ecog <- replace(factor(sample(c("good", "fair", "poor"), n, TRUE)), c(3, 11, 20, 34, 47), NA)
imp <- mice(d, m = 4, method = c("", "", "", "norm", "pmm", "polyreg"), printFlag = FALSE)
write.csv(complete(imp, "long", include = TRUE), "mice_long.csv", row.names = FALSE)
pooled <- function(right) {
  formula <- paste("Surv(time, status) ~", right)
  fits <- lapply(complete(imp, "all"), function(set) coxph(as.formula(formula), set))
  found <- pool(as.mira(fits))$pooled
  data.frame(formula, coef = found$estimate, se = sqrt(found$t), df = found$df, fmi = found$fmi)
}
both <- rbind(pooled("age + wt.loss + ecog"), pooled("age + log(meal.cal)"))
write.csv(both, "mice_pooled.csv", row.names = FALSE)
