# R's side of one benchmark. Takes JSON and prints JSON. Its own times leave out R's start-up.
# Needs the packages survival, mice, smcfcs and jsonlite.
job <- jsonlite::fromJSON(commandArgs(TRUE)[1])
suppressMessages({library(survival); library(mice); if (job$task == "smcfcs") library(smcfcs)})
d <- read.csv(job$file, na.strings = "", stringsAsFactors = TRUE)
for (v in names(job$ordered)) if (v %in% names(d)) d[[v]] <- factor(d[[v]], job$ordered[[v]], ordered = TRUE)
options(contrasts = c("contr.treatment", "contr.treatment"))
covariates <- names(d)[-(1:2)]
n_causes <- max(d$status)
models <- sprintf("Surv(time, status == %d) ~ %s", seq_len(n_causes), paste(covariates, collapse = " + "))
two_valued <- function(x) is.numeric(x) && all(na.omit(x) %in% 0:1)

run_smcfcs <- function(count, d, iterations) {
  if (iterations == 0) return(NULL)  # It has no call that only sets up.
  model_of <- function(x) {
    if (!anyNA(x)) return("")
    if (is.factor(x)) return(if (is.ordered(x)) "podds" else "mlogit")
    if (two_valued(x)) "logreg" else "norm"
  }
  sink(nullfile()); on.exit(sink())
  outcome <- if (n_causes > 1) list("compet", models) else list("coxph", sub(" == 1", "", models))
  suppressWarnings(smcfcs(d, outcome[[1]], outcome[[2]], vapply(d, model_of, ""), m = count, numit = iterations))$impDatasets
}

run_mice <- function(count, d, iterations) {
  x <- d[covariates]
  x[] <- lapply(x, function(v) if (anyNA(v) && two_valued(v)) factor(v) else v)
  x$outcome <- factor(d$status)
  for (k in seq_len(n_causes)) {
    estimate <- survfit(Surv(d$time, d$status == k) ~ 1, timefix = FALSE)
    x[[sprintf("H%d", k)]] <- stepfun(estimate$time, c(0, estimate$cumhaz))(d$time)
  }
  chains <- mice(x, count, maxit = iterations, defaultMethod = c("norm", "logreg", "polyreg", "polr"), printFlag = FALSE)
  lapply(seq_len(count), function(i) cbind(d[1:2], complete(chains, i)))
}

seconds <- function(work) system.time(work)[["elapsed"]]

fit_and_pool <- function(sets) {
  lapply(models, function(model) {
    pool(as.mira(lapply(sets, function(set) coxph(as.formula(model), set))))$pooled[c("estimate", "t", "fmi")]
  })
}

# The time for job$pooled imputations, from making job$m. Only the imputing itself is scaled up:
# forking and setting up count once, and job$pooled data sets are really fitted and pooled.
impute_and_pool <- function(run) {
  if (job$m < job$pooled) {
    # An untimed run on some rows loads and byte-compiles what is needed, so that is not scaled.
    few <- d[sample(nrow(d), min(nrow(d), 500)), ]
    try(suppressWarnings(fit_and_pool(run(2, few, 1))), silent = TRUE)
  }
  on_cores <- function(counts, iterations) {
    parallel::mclapply(counts, run, d, iterations, mc.cores = job$cores)
  }
  counts <- diff(round(seq(0, job$m, length.out = job$cores + 1)))
  imputing <- seconds(sets <- do.call(c, on_cores(counts[counts > 0], job$iterations)))
  stopifnot(length(sets) == job$m, vapply(sets, is.data.frame, TRUE))
  fixed <- if (job$m < job$pooled) min(imputing, seconds(on_cores(rep(1, job$cores), 0))) else 0
  pooling <- seconds(result <- fit_and_pool(rep(sets, length.out = job$pooled)))
  list(inside = fixed + (imputing - fixed) * job$pooled / job$m + pooling,
       imputing = imputing, fixed = fixed, pooling = pooling, result = result)
}

timed <- function(task) {
  inside <- seconds(result <- task())
  list(inside = inside, result = result)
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
set.seed(if (is.null(job$seed)) 1 else job$seed, "L'Ecuyer-CMRG")
found <- switch(job$task,
  smcfcs = impute_and_pool(run_smcfcs), mice = impute_and_pool(run_mice),
  spline_cox = timed(spline_cox), counting_cox = timed(counting_cox))
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = 6))
