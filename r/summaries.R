# mgcv's tests of terms and its check of basis size, for a fit that is held as arrays.

term_p_values <- function(coefficients, root, cov, edf, edf1, sp, smooths) {
  smooths <- lapply(seq_along(smooths), function(i) {
    term <- smooths[[i]]
    list(
      label = paste0("term", i), first.para = term$first, last.para = term$last,
      S = term$penalties, null.space.dim = term$null_dimension, random = term$random,
      fixed = FALSE
    )
  })
  fit <- list(
    coefficients = coefficients, R = root, Vp = cov, Ve = crossprod(root %*% cov),
    edf = edf, edf1 = edf1, sp = sp, smooth = smooths, sig2 = 1, scale.estimated = FALSE,
    nsdf = 0, y = 1, prior.weights = 1, model = data.frame(y = 1), method = "REML",
    family = structure(list(), class = "general.family")
  )
  class(fit) <- "gam"
  list(p_values = as.numeric(mgcv::summary.gam(fit)$s.pv))
}

basis_check <- function(values, residuals, seed) {
  names(values) <- paste0("x", seq_along(values))
  smooth <- list(
    term = names(values), dim = length(values), by = "NA", label = "term",
    first.para = 1, last.para = 1
  )
  fit <- list(smooth = list(smooth), model = as.data.frame(values), residuals = residuals, edf = 1)
  fix_seed(seed)
  table <- mgcv::k.check(fit, subsample = length(residuals))
  list(k_index = table[1, "k-index"], p_value = table[1, "p-value"])
}
