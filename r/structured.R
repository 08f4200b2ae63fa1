# The structured engine: gam runs its own REML on a general family whose likelihood is in Python.
#
# The model matrix is diagonal, so after mgcv reparameterises it, it is the linear map from mgcv's
# coefficients to ours. The callback takes a request and one flat vector, and returns numbers.
# The requests are defined in `Oracle`, in remgof_r/engines/gam.py.

fit_structured <- function(scale, level, blocks, sp, start, callback) {
  p <- length(scale)
  # gam fails on a penalty of rank one with a general family. Such a block gets one more penalised
  # coefficient, which is not in the likelihood and which cancels from the criterion.
  for (i in which(vapply(blocks, function(b) sum(b$ranks) == 1, logical(1)))) {
    penalty <- blocks[[i]]$penalties[[1]]
    scale <- c(scale, 1)
    start <- c(start, 0)
    blocks[[i]] <- list(
      columns = c(blocks[[i]]$columns, length(scale)), ranks = 2,
      penalties = list(rbind(cbind(penalty, 0), c(0 * penalty[1, ], max(penalty))))
    )
  }
  x <- rbind(diag(scale, length(scale)), 0) # gam needs at least two rows
  fit <- run_gam(x, blocks, python_family(p, level, start, asking(callback)), "REML", sp = sp)
  fit$coefficients <- fit$coefficients[seq_len(p)]
  fit$rank <- fit$rank - (length(scale) - p)
  fit
}

asking <- function(callback) {
  function(request, values) {
    answer <- callback(request, as.numeric(values))
    if (isFALSE(answer)) stop("the likelihood failed in Python")
    answer
  }
}

python_family <- function(p, level, start, ask) {
  known_map <- known <- NULL

  # mgcv does not document all of these arguments, nor trHid2H. gam_check.py tests them on an mgcv
  # that is new to us.
  ll <- function(y, X, coef, wt, family, offset = NULL, deriv = 0, d1b = 0, d2b = 0,
                 Hp = NULL, rank = 0, fh = NULL, D = NULL, ...) {
    if (!identical(X, known_map)) {
      ask("map", X[seq_len(p), , drop = FALSE])
      known_map <<- X
      known <<- NULL
    }
    out <- list(l = ask("value", coef) + level)
    if (deriv == 0) {
      return(out)
    }
    if (deriv == 4) {
      unpivot <- order(attr(fh, "pivot"))
      inverse <- chol2inv(fh)[unpivot, unpivot, drop = FALSE] * tcrossprod(D)
      return(list(trHid2H = ask("traces", c(inverse, d2b))))
    }
    if (!identical(coef, known$coef)) {
      known <<- list(coef = coef, lb = ask("gradient", 0), lbb = ask("hessian", 0))
    }
    out <- c(out, known[c("lb", "lbb")])
    if (deriv == 3) {
      out$d1H <- lapply(seq_len(ask("directions", d1b)), function(i) ask("slope", i))
    }
    out
  }

  first <- function(x) solve(x[seq_along(start), , drop = FALSE], start, tol = 0)
  structure(
    list(
      family = "sampled partial likelihood", link = "identity", ll = ll,
      first = first, initialize = expression(if (is.null(start)) start <- family$first(x)),
      postproc = expression(object$null.deviance <- object$deviance <- -2 * object$l),
      linkfun = identity, linkinv = identity, mu.eta = function(eta) rep(1, length(eta)),
      d2link = 1, d3link = 1, d4link = 1, ls = 1, available.derivs = 2
    ),
    class = c("general.family", "extended.family", "family")
  )
}
