# Ordinary gam formulas, in which mgcv makes the bases and the summaries itself.
#
# remgof_r/engines/gam_check.py has the same models, in the same order. Each argument but
# `model` is a matrix with the case in its first column and the control in its second.

plain_gam <- function(model, u, x, g) {
  formulas <- list(
    y ~ dx + s(u, by = signs, bs = "tp", k = 6) + s(g, by = signs, bs = "re") - 1,
    y ~ s(u, by = signs, bs = "cc", k = 5) + s(x, by = signs, bs = "ps", k = 6) - 1,
    y ~ te(u, x, by = signs, bs = "cr", k = c(4, 3)) - 1,
    y ~ s(u, by = signs, bs = "bs", k = 6) - 1
  )
  data <- list(
    y = rep(1, nrow(u)), signs = cbind(rep(1, nrow(u)), -1), dx = x[, 1] - x[, 2], u = u, x = x,
    g = structure(factor(g), dim = dim(g))
  )
  fit <- mgcv::gam(
    formulas[[model]],
    family = stats::binomial(), data = data, method = "REML", optimizer = c("outer", "newton")
  )
  tests <- mgcv::summary.gam(fit)
  list(
    probabilities = as.numeric(fit$fitted.values),
    edf = sum(fit$edf), AIC = stats::AIC(fit),
    "standard errors" = as.numeric(mgcv::predict.gam(fit, se.fit = TRUE)$se.fit),
    "log p-values" = log(pmax(as.numeric(c(tests$p.pv, tests$s.pv)), 1e-6))
  )
}

# k.check gives NA for matrix arguments, so it is compared on a Gaussian model.
plain_basis_check <- function(u, y) {
  fit <- mgcv::gam(
    y ~ s(u, bs = "tp", k = 3),
    data = list(u = u, y = y), method = "REML", optimizer = c("outer", "newton")
  )
  list(residuals = as.numeric(stats::residuals(fit)), k_index = mgcv::k.check(fit)[1, "k-index"])
}
