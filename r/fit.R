# The call to mgcv::gam that both engines make, and the binomial engine.
#
# A block is the columns of one model term. Each has `columns`, its positions in the model matrix,
# and `penalties` with their `ranks`. The blocks come in mgcv's order: unpenalised ones first.

run_gam <- function(x, blocks, family, method, offset = NULL, sp = NULL) {
  labels <- paste0("X", seq_along(blocks))
  data <- stats::setNames(lapply(blocks, function(b) x[, b$columns, drop = FALSE]), labels)
  data$y <- rep(1, nrow(x))
  data$shift <- offset
  rm(x)
  terms <- labels
  penalised <- which(vapply(blocks, function(b) length(b$penalties) > 0, logical(1)))
  penalties <- lapply(blocks[penalised], function(b) c(b$penalties, list(rank = b$ranks)))
  names(penalties) <- labels[penalised]
  formula_env <- new.env(parent = asNamespace("stats"))
  # For a general family, gam misplaces every paraPen block that follows one with two penalties.
  # As smooths the blocks are placed correctly, and gam spends no time on summaries of their columns.
  if (inherits(family, "general.family") && length(penalties)) {
    registerS3method("smooth.construct", "given.smooth.spec", given_smooth, asNamespace("mgcv"))
    formula_env$given <- Map(function(b, x) c(b, list(x = x)), blocks, data[labels])
    terms[penalised] <- sprintf("s(X%d, bs = 'given', xt = given[[%d]])", penalised, penalised)
    data[penalised] <- list(seq_along(data$y))
    penalties <- NULL
  }
  formula <- stats::reformulate(
    c(terms, if (!is.null(offset)) "offset(shift)"), "y",
    intercept = FALSE, env = formula_env
  )
  fit <- mgcv::gam(
    formula,
    family = family, data = data, method = method, optimizer = c("outer", "newton"),
    paraPen = if (length(penalties)) penalties,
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

# A smooth whose columns and penalties are given, and which gam neither centres nor rescales.
given_smooth <- function(object, data, knots) {
  given <- object$xt
  k <- ncol(given$x)
  object[c("X", "S", "rank", "bs.dim", "df")] <- list(given$x, given$penalties, given$ranks, k, k)
  object[c("C", "no.rescale", "side.constrain")] <- list(matrix(0, 0, k), TRUE, FALSE)
  object$null.space.dim <- 0 # fitting does not use it
  structure(object, class = "given.smooth")
}

fit_binomial <- function(x, blocks, method, offset = NULL) {
  run_gam(x, blocks, stats::binomial(), if (method == "GCV") "GCV.Cp" else method, offset)
}
