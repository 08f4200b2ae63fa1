# Refits a model from remgof-r in plain mgcv, and compares the two fits.
#
#   Rscript refit.R      exits with status 1 if they differ
#   source("refit.R")    in this folder, leaves the gam in `fit`
#
# design.csv has one row for each control: the columns of its case less its own. Nothing of the
# first fit, not even a starting value, goes into the call to gam.

library(mgcv)

script <- sub("^--file=", "", grep("^--file=.*refit[.]R$", commandArgs(), value = TRUE))
folder <- if (length(script)) dirname(gsub("~+~", " ", script, fixed = TRUE)) else "."
read <- function(name, ...) read.csv(file.path(folder, paste0(name, ".csv")), ...)
model <- read("model")
columns <- read("coefficients")
entries <- read("penalties", colClasses = "numeric")
design <- read("design", colClasses = "numeric")

X <- as.matrix(design[columns$column])
p <- ncol(X)
one_control <- !anyDuplicated(design$set)
if (!one_control) {
  # cox.ph fails on a penalty of rank one. It gets a column of zeros too, which changes no fit.
  for (number in unique(entries$penalty[entries$rank == 1])) {
    X <- cbind(X, 0)
    own <- entries$penalty == number
    entries$rank[own] <- 2
    entries <- rbind(entries, list(number, 2, ncol(X), ncol(X), max(entries$value[own])))
  }
}

# gam is given one matrix, and each penalty at full size.
penalties <- lapply(unname(split(entries, entries$penalty)), function(part) {
  S <- matrix(0, ncol(X), ncol(X))
  S[cbind(part$row, part$column)] <- part$value
  S
})
ranks <- entries$rank[!duplicated(entries$penalty)]
penalised <- if (length(penalties)) list(X = c(penalties, list(rank = ranks)))

if (one_control) {
  # With one control, the partial likelihood is a logistic regression without an intercept.
  fit <- gam(
    y ~ X + offset(shift) - 1,
    data = list(y = rep(1, nrow(X)), X = X, shift = design$offset), paraPen = penalised,
    family = binomial(), method = model$method, optimizer = c("outer", "newton")
  )
} else {
  # Each set is a stratum. Only differences within it matter, so its case is a row of zeros.
  sets <- unique(design$set)
  long <- list(
    y = cbind(1, c(sets, design$set)),
    case = rep(1:0, c(length(sets), nrow(X))),
    X = rbind(matrix(0, length(sets), ncol(X)), -X),
    shift = c(0 * sets, -design$offset)
  )
  fit <- gam(
    y ~ X + offset(shift),
    data = long, weights = case, paraPen = penalised,
    family = cox.ph(), method = model$method, optimizer = c("outer", "newton")
  )
}

probability <- 1 / (1 + rowsum(exp(-X %*% coef(fit) - design$offset), design$set))
comparison <- data.frame(
  largest_difference = c(
    max(abs(probability - read("sets")$probability)),
    max(abs(coef(fit)[1:p] - columns$estimate) / columns$std_error),
    abs(sum(log(probability)) - model$log_likelihood),
    abs(sum(fit$edf) - model$edf)
  ),
  tolerance = c(1e-3, 0.05, 0.05, 0.05),
  row.names = c("probability", "coefficient / std_error", "log-likelihood", "edf")
)
print(comparison, digits = 2)
agree <- isTRUE(all(comparison$largest_difference <= comparison$tolerance))
cat("mgcv", packageDescription("mgcv")$Version, if (agree) "agrees" else "DIFFERS", "\n")
if (!agree && !interactive()) quit(status = 1)
