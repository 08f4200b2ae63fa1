# The call to mgcv::gam that both engines make, and the binomial engine.
#
# A model is a list of blocks of columns. Each has `columns`, its positions in the model matrix,
# and `penalties` with their `ranks`. The blocks come in mgcv's order: unpenalised ones first.

run_gam <- function(x, blocks, family, method, offset = NULL, sp = NULL) {
  labels <- paste0("X", seq_along(blocks))
  data <- stats::setNames(lapply(blocks, function(b) x[, b$columns, drop = FALSE]), labels)
  data$y <- rep(1, nrow(x))
  data$shift <- offset
  rm(x)
  penalised <- vapply(blocks, function(b) length(b$penalties) > 0, logical(1))
  penalties <- lapply(blocks[penalised], function(b) c(b$penalties, list(rank = b$ranks)))
  formula <- stats::reformulate(
    c(labels, if (!is.null(offset)) "offset(shift)"), "y",
    intercept = FALSE, env = asNamespace("stats")
  )
  fit <- mgcv::gam(
    formula,
    family = family, data = data, method = method, optimizer = c("outer", "newton"),
    paraPen = if (any(penalised)) stats::setNames(penalties, labels[penalised]),
    in.out = if (length(sp)) list(sp = sp, scale = 1)
  )
  for (text in fit$warn) warning(text)

  search <- fit$outer.info
  finished <- is.null(search$conv) || search$conv == "full convergence"
  coefficients <- numeric(length(fit$coefficients))
  coefficients[unlist(lapply(blocks, `[[`, "columns"))] <- fit$coefficients
  list(
    coefficients = coefficients,
    sp = as.numeric(fit$sp),
    criterion = as.numeric(fit$gcv.ubre),
    curvature = as.numeric(search$hess),
    iterations = if (is.null(search$iter)) 0 else search$iter,
    rank = fit$rank,
    converged = finished && !isFALSE(fit$converged)
  )
}

fit_binomial <- function(x, blocks, method, offset = NULL) {
  run_gam(x, blocks, stats::binomial(), method, offset)
}

# The smoothing parameters at which gam(family = binomial) starts, from the diagonal of X'WX.
initial_sp <- function(diagonal, blocks) {
  penalties <- do.call(c, lapply(blocks, `[[`, "penalties"))
  first <- unlist(lapply(blocks, function(b) rep(b$columns[1], length(b$penalties))))
  list(sp = mgcv::initial.sp(matrix(sqrt(diagonal), 1), penalties, first))
}
