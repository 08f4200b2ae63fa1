# Refits a model from remgof-r in plain mgcv, and compares the two fits.
#
#   Rscript refit.R      exits with status 1 if they differ
#   source("refit.R")    in this folder, leaves the gam in `fit`
#
# design.csv has one row for each control: the columns of its case minus its own. For the exact
# likelihood of rates, it has one for each member in each interval. The call to gam
# uses no result of the first fit, not even as a starting value.

# Evaluates its argument without the options of a profile that make mgcv stop, then restores them.
plainly <- function(value) {
  settings <- options(
    warn = 0, OutDec = ".", scipen = 0, encoding = "native.enc", check.bounds = FALSE,
    warnPartialMatchDollar = FALSE, warnPartialMatchArgs = FALSE, warnPartialMatchAttr = FALSE
  )
  on.exit(options(settings))
  value
}

plainly(library(mgcv))

script <- sub("^--file=", "", grep("^--file=.*refit[.]R$", commandArgs(), value = TRUE))
folder <- if (length(script)) dirname(gsub("~+~", " ", script, fixed = TRUE)) else "."
read <- function(name, ...) plainly(read.csv(file.path(folder, paste0(name, ".csv")), ...))
model <- read("model")
columns <- read("coefficients")
entries <- read("penalties", colClasses = "numeric")
design <- read("design", colClasses = "numeric")

X <- as.matrix(design[columns$column])
p <- ncol(X)
term <- columns$term
intervals <- "events" %in% names(design)
one_control <- !intervals && !anyDuplicated(design$set)
if (!one_control && !intervals) {
  # cox.ph fails on a penalty of rank one. Add a penalised column of zeros: the fit is the same.
  for (number in unique(entries$penalty[entries$rank == 1])) {
    X <- cbind(X, 0)
    own <- entries$penalty == number
    term <- c(term, term[entries$row[own][1]])
    entries$rank[own] <- 2
    entries <- rbind(entries, list(number, 2, ncol(X), ncol(X), max(entries$value[own])))
  }
}

penalties <- lapply(unname(split(entries, entries$penalty)), function(part) {
  S <- matrix(0, ncol(X), ncol(X))
  S[cbind(part$row, part$column)] <- part$value
  S
})
ranks <- entries$rank[!duplicated(entries$penalty)]

penalised <- if (length(penalties)) list(X = c(penalties, list(rank = ranks)))
if (intervals) {
  # Equal rows are added up. An event that still has no time at risk gets a negligible one.
  key <- do.call(paste, design[c("offset", columns$column)])
  first <- !duplicated(key)
  sums <- rowsum(design[c("events", "length")], key, reorder = FALSE)
  shift <- design$offset[first] + log(pmax(sums$length, 1e-6 * mean(design$length)))
  fit <- plainly(gam(
    y ~ X + offset(shift) - 1,
    data = list(y = sums$events, X = X[first, , drop = FALSE], shift = shift), paraPen = penalised,
    family = poisson(), method = model$method, optimizer = c("outer", "newton")
  ))
  estimate <- coef(fit)
} else if (one_control) {
  # With one control, the partial likelihood is a logistic regression without an intercept.
  fit <- plainly(gam(
    y ~ X + offset(shift) - 1,
    data = list(y = rep(1, nrow(X)), X = X, shift = design$offset), paraPen = penalised,
    family = binomial(), method = model$method, optimizer = c("outer", "newton")
  ))
  estimate <- coef(fit)
} else {
  # Each set is a stratum. Only differences within it matter, so its case is a row of zeros.
  sets <- unique(design$set)
  long <- list(
    y = cbind(1, c(sets, design$set)),
    case = rep(1:0, c(length(sets), nrow(X))),
    shift = c(0 * sets, -design$offset)
  )
  rows <- rbind(matrix(0, length(sets), ncol(X)), -X)

  # With cox.ph, paraPen mishandles terms that have several penalties. So each penalised term is
  # a smooth whose columns and penalties are taken as they are.
  owner <- term[entries$row[!duplicated(entries$penalty)]]
  smooth.construct.exported.smooth.spec <- function(object, data, knots) {
    at <- term == object$xt
    object$X <- rows[, at]
    object$S <- lapply(penalties[owner == object$xt], function(S) S[at, at])
    object$rank <- ranks[owner == object$xt]
    object$bs.dim <- object$df <- sum(at)
    object$C <- matrix(0, 0, sum(at))
    object[c("null.space.dim", "no.rescale", "side.constrain")] <- list(0, TRUE, FALSE)
    structure(object, class = "exported.smooth")
  }
  smooths <- unique(owner)
  free <- which(!term %in% smooths)
  long$linear <- rows[, free, drop = FALSE]
  long[sprintf("term%d", smooths)] <- list(seq_len(nrow(rows)))
  labels <- sprintf("s(term%d, bs = 'exported', xt = %d)", smooths, smooths)
  fit <- plainly(gam(
    reformulate(c(if (length(free)) "linear", labels, "offset(shift)"), "y"),
    data = long, weights = case,
    family = cox.ph(), method = model$method, optimizer = c("outer", "newton")
  ))
  estimate <- coef(fit)[order(c(free, unlist(lapply(smooths, function(i) which(term == i)))))]
}

eta <- X %*% estimate + design$offset
if (intervals) {
  probability <- exp(-rowsum(design$length * exp(eta), design$set)) # of no event
  log_likelihood <- sum(design$events * eta - design$length * exp(eta))
} else {
  probability <- 1 / (1 + rowsum(exp(-eta), design$set))
  log_likelihood <- sum(log(probability))
}
comparison <- data.frame(
  largest_difference = c(
    max(abs(probability - read("sets")$probability)),
    max(abs(estimate[1:p] - columns$estimate) / columns$std_error),
    abs(log_likelihood - model$log_likelihood),
    abs(sum(fit$edf) - model$edf)
  ),
  tolerance = c(1e-3, 0.05, 0.05, 0.05),
  row.names = c("probability", "coefficient / std_error", "log-likelihood", "edf")
)
print(comparison, digits = 2)
agree <- isTRUE(all(comparison$largest_difference <= comparison$tolerance))
cat("mgcv", packageDescription("mgcv")$Version, if (agree) "agrees" else "DIFFERS", "\n")
if (!agree && !interactive()) quit(status = 1)
