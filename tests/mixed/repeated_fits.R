# Write the simulated trial and the reference values of test_nlme.py, test_kenward_roger.py and
# test_intervals.py. Run from this folder.
suppressMessages({library(nlme); library(lme4); library(pbkrtest); library(emmeans)})

# Five visits at uneven times, with dropout, missed visits, weights, sites and raters, in no order.
set.seed(2)
subjects <- 48
trial <- expand.grid(visit = 1:5, id = seq_len(subjects))
trial$week <- c(0, 2, 4, 8, 12)[trial$visit]
trial$time <- round(trial$week + runif(nrow(trial), 0, 1.5), 2)
trial$arm <- c("active", "control", "low")[trial$id %% 3 + 1]
trial$site <- paste0("site", (trial$id - 1) %/% 6 + 1)
trial$rater <- paste0("r", sample(6, nrow(trial), TRUE))
trial$w <- round(rexp(nrow(trial)) + 0.3, 2)
noise <- t(chol(0.6^abs(outer(1:5, 1:5, "-")))) %*% matrix(rnorm(5 * subjects), 5)
trial$y <- round(
  20 + 0.3 * trial$week * (trial$arm == "active") + 1.5 * rnorm(8)[(trial$id - 1) %/% 6 + 1] +
    1.5 * rnorm(subjects)[trial$id] + (1.4 + 0.3 * trial$visit) * c(noise), 3
)
trial <- trial[trial$visit <= sample(2:5, subjects, TRUE, c(1, 1, 1, 6))[trial$id], ]
trial <- trial[sample(nrow(trial), nrow(trial) - 18), ]
write.csv(trial, "data/trial.csv", row.names = FALSE, quote = FALSE)

read <- function(name) {
  read.csv(paste0(if (name == "sleepstudy") "../../examples/data/" else "data/", name, ".csv"))
}
trial <- read("trial")
trial <- trial[order(trial$id, trial$visit), ]
trial$inverse <- 1 / trial$w
complete <- as.character(as.integer(names(which(table(trial$id) == 5))[1]))

by_visit <- varIdent(form = ~ 1 | visit)
structures <- list(
  "us(visit | id)" = list(corSymm(form = ~ visit | id), by_visit),
  "ar1(visit | id)" = list(corAR1(form = ~ visit | id), NULL),
  "ar1h(visit | id)" = list(corAR1(form = ~ visit | id), by_visit),
  "cs(visit | id)" = list(corCompSymm(form = ~ 1 | id), NULL),
  "csh(visit | id)" = list(corCompSymm(form = ~ 1 | id), by_visit),
  "exp(time | id)" = list(corExp(form = ~ time | id), NULL),
  "diag(arm)" = list(NULL, varIdent(form = ~ 1 | arm)),
  "none" = list(NULL, NULL)
)

# `covariance` is that of the noise in the five rows of one subject.
with_nlme <- function(residual, random = "", reml = TRUE, weighted = FALSE) {
  parts <- structures[[residual]]
  weights <- parts[[2]]
  if (weighted) weights <- if (is.null(weights)) varFixed(~inverse) else varComb(weights, varFixed(~inverse))
  arguments <- list(
    y ~ arm * week, trial, correlation = parts[[1]], weights = weights,
    method = if (reml) "REML" else "ML"
  )
  if (random == "") {
    control <- glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500)
    fit <- do.call(gls, c(arguments, control = list(control)))
  } else {
    term <- list("(1 | id)" = ~ 1 | id, "(week | id)" = ~ week | id, "(1 | site)" = ~ 1 | site)[[random]]
    if (random == "(1 | site)" && !is.null(parts[[1]])) {
      attr(arguments$correlation, "formula") <- as.formula(sub("id", "site/id", deparse(formula(parts[[1]]))))
    }
    control <- lmeControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500, msMaxEval = 2000)
    fit <- do.call(lme, c(arguments, random = term, control = list(control)))
  }
  rows <- trial$id == as.integer(complete)
  deviations <- attr(residuals(fit), "std")
  if (is.null(deviations)) deviations <- attr(fit$residuals, "std")
  deviations <- deviations[rows] * if (weighted) sqrt(trial$w[rows]) else 1
  correlations <- diag(5)
  if (!is.null(parts[[1]])) {
    blocks <- corMatrix(fit$modelStruct$corStruct)
    correlations <- blocks[[which(sub(".*/", "", names(blocks)) == complete)]]
  }
  list(
    residual = if (residual != "none") residual, random = random, reml = reml, weighted = weighted,
    subject = as.integer(complete), log_likelihood = c(logLik(fit)), n_parameters = attr(logLik(fit), "df"),
    estimates = unname(summary(fit)$tTable[, 1]), errors = unname(sqrt(diag(vcov(fit)))),
    covariance = unname(correlations * outer(deviations, deviations)),
    fitted = unname(c(fitted(fit))[rows])
  )
}
cases <- c(
  lapply(names(structures), with_nlme), lapply(names(structures), with_nlme, reml = FALSE),
  lapply(c("us(visit | id)", "ar1(visit | id)", "none"), with_nlme, weighted = TRUE),
  lapply(c("ar1(visit | id)", "ar1h(visit | id)", "exp(time | id)", "diag(arm)"), with_nlme, "(1 | id)"),
  lapply(c("us(visit | id)", "cs(visit | id)"), with_nlme, "(1 | site)"),
  list(
    with_nlme("ar1(visit | id)", "(1 | id)", reml = FALSE, weighted = TRUE),
    with_nlme("diag(arm)", "(week | id)")
  )
)

lmer_fit <- function(name, formula, reml) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  suppressMessages(do.call(lmer, list(as.formula(formula), read(name), REML = reml, control = control)))
}

kenward_roger <- function(name, formula) {
  fit <- lmer_fit(name, formula, TRUE)
  adjusted <- vcovAdj(fit)
  p <- length(fixef(fit))
  joint <- KRmodcomp(fit, diag(p)[-1, , drop = FALSE])$test[1, ]
  list(
    data = name, formula = formula, errors = unname(sqrt(diag(as.matrix(adjusted)))),
    df = sapply(seq_len(p), function(j) Lb_ddf(diag(p)[j, ], vcov(fit), adjusted)),
    f_test = c(joint$stat, joint$ndf, joint$ddf, joint$p.value)
  )
}

profiles <- function(name, formula, level = 0.95) {
  fit <- lmer_fit(name, formula, FALSE)
  ends <- suppressWarnings(confint(fit, "theta_", level, oldNames = FALSE, quiet = TRUE, devtol = 1e-6))
  list(data = name, formula = formula, level = level, names = I(rownames(ends)), ends = unname(ends))
}

means <- emmeans(lmer_fit("trial", "y ~ arm * factor(visit) + (1 | site) + (1 | id)", TRUE), ~ arm | visit)
values <- list(
  nlme = cases,
  kenward_roger = list(
    kenward_roger("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    kenward_roger("trial", "y ~ arm * week + (week | id)"),
    kenward_roger("trial", "y ~ arm + week + (1 | site) + (1 | id) + (1 | rater)"),
    kenward_roger("uneven", "y ~ x + z + a + (x | g) + (z | h)"),
    kenward_roger("oats", "yield ~ nitro + Variety + (1 | Block/Variety)")
  ),
  kenward_roger_means = as.data.frame(means)[1:5],
  profiles = list(
    profiles("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    profiles("sleepstudy", "Reaction ~ Days + (1 | Subject)", 0.8),
    profiles("penicillin", "diameter ~ (1 | plate) + (1 | sample)"),
    profiles("pastes", "strength ~ (1 | batch/cask)"),
    profiles("trial", "y ~ arm + week + (1 | id) + (1 | rater)"),
    profiles("uneven", "y ~ x + (x | g) + (1 | h)")
  )
)
writeLines(jsonlite::toJSON(values, auto_unbox = TRUE, digits = I(9), null = "null"), "data/repeated_fits.json")
