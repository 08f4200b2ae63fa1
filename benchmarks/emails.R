# The final email model as one would write it for mgcv. Arguments: gam or bam, the table, the output.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[2])

# Each matrix has the case in column 1 and its control in column 2.
wide <- function(x) matrix(x, ncol = 2, byrow = TRUE)
levelled <- function(x) structure(factor(wide(x)), dim = c(length(x) / 2, 2))
data <- with(long, list(
  y = rep(1, sum(case)), W = wide(2 * case - 1),
  A = wide(reciprocity), B = wide(repetition), C = wide(transitive_closure),
  D = wide(cyclic_closure), S = levelled(sender), R = levelled(receiver)
))
formula <- y ~ s(A, by = W) + s(B, by = W) + s(C, by = W) + s(D, by = W) +
  s(S, by = W, bs = "re") + s(R, by = W, bs = "re") - 1

spent <- system.time(fit <- switch(arguments[1],
  gam = gam(formula, family = binomial, data = data, method = "REML"),
  bam = bam(formula, family = binomial, data = data, method = "fREML")
))
std_dev <- sqrt(vapply(fit$smooth[5:6], `[[`, 0, "S.scale") / fit$sp[5:6])
writeBin(c(sum(spent[1:2]), sum(fit$edf), AIC(fit), std_dev, fitted(fit)), arguments[3])
