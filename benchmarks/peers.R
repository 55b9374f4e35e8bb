# R's side of one benchmark. Takes JSON and prints JSON. Times leave out R's start-up.
# Needs the packages survival, mice, smcfcs and jsonlite.
suppressMessages({library(survival); library(mice); library(smcfcs)})
job <- jsonlite::fromJSON(commandArgs(TRUE)[1])
d <- read.csv(job$file, na.strings = "", stringsAsFactors = TRUE)
for (v in names(job$ordered)) if (v %in% names(d)) d[[v]] <- factor(d[[v]], job$ordered[[v]], ordered = TRUE)
options(contrasts = c("contr.treatment", "contr.treatment"))
covariates <- names(d)[-(1:2)]
n_causes <- max(d$status)
models <- sprintf("Surv(time, status == %d) ~ %s", seq_len(n_causes), paste(covariates, collapse = " + "))
two_valued <- function(x) is.numeric(x) && all(na.omit(x) %in% 0:1)

run_smcfcs <- function(count) {
  model_of <- function(x) {
    if (!anyNA(x)) return("")
    if (is.factor(x)) return(if (is.ordered(x)) "podds" else "mlogit")
    if (two_valued(x)) "logreg" else "norm"
  }
  sink(nullfile()); on.exit(sink())
  outcome <- if (n_causes > 1) list("compet", models) else list("coxph", sub(" == 1", "", models))
  suppressWarnings(smcfcs(d, outcome[[1]], outcome[[2]], vapply(d, model_of, ""), m = count, numit = job$iterations))$impDatasets
}

run_mice <- function(count) {
  x <- d[covariates]
  x[] <- lapply(x, function(v) if (anyNA(v) && two_valued(v)) factor(v) else v)
  x$outcome <- factor(d$status)
  for (k in seq_len(n_causes)) {
    estimate <- survfit(Surv(d$time, d$status == k) ~ 1, timefix = FALSE)
    x[[sprintf("H%d", k)]] <- stepfun(estimate$time, c(0, estimate$cumhaz))(d$time)
  }
  chains <- mice(x, count, maxit = job$iterations, defaultMethod = c("norm", "logreg", "polyreg", "polr"), printFlag = FALSE)
  lapply(seq_len(count), function(i) cbind(d[1:2], complete(chains, i)))
}

impute_and_pool <- function(run) {
  counts <- diff(round(seq(0, job$m, length.out = job$cores + 1)))
  sets <- do.call(c, parallel::mclapply(counts, run, mc.cores = job$cores))
  lapply(models, function(model) {
    pool(as.mira(lapply(sets, function(set) coxph(as.formula(model), set))))$pooled[c("estimate", "t", "fmi")]
  })
}

spline_cox <- function() {
  d[] <- lapply(d, function(v) replace(v, is.na(v), round(median(v, na.rm = TRUE))))
  k <- quantile(d$time[d$status == 1], c(.05, .25, .5, .75, .95))
  terms <- c(covariates, sprintf("tt(%s)", covariates))
  basis <- function(x, t, ...) x * splines::ns(t, knots = k[2:4], Boundary.knots = k[c(1, 5)])
  coxph(reformulate(terms, "Surv(time, status)"), d, tt = basis)$iter
}

counting_cox <- function() {
  for (set in sets) coxph(Surv(start, time, status) ~ z1 + z2, set)
  length(sets)
}

if (job$task == "counting_cox") sets <- rep(split(d, d$set), length.out = job$count)
set.seed(1, "L'Ecuyer-CMRG")
clock <- system.time(result <- switch(job$task,
  smcfcs = impute_and_pool(run_smcfcs), mice = impute_and_pool(run_mice),
  spline_cox = spline_cox(), counting_cox = counting_cox()))
cat(jsonlite::toJSON(list(inside = clock[["elapsed"]], result = result), auto_unbox = TRUE, digits = 6))
