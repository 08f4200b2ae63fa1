# gam's Newton search on a REML score from which Python has integrated all coefficients out.
#
# gam needs coefficients. So each smoothing parameter gets two that stay at 0, with a penalty S that
# is the parameter times the identity. Their information H equals S, so gam's log|H + S| - log|S| is
# constant, and the family's value sets its score. The requests of the callback are defined in
# remgof_r/engines/mgcv/integrated.py.

fit_integrated <- function(sp, callback) {
  blocks <- lapply(seq_along(sp), function(i) {
    list(columns = 2 * i - 1:0, penalties = list(diag(2)), ranks = 2)
  })
  x <- rbind(diag(2 * length(sp)), 0)
  run_gam(x, blocks, integrated_family(sp, asking(callback)), "REML", sp = sp)
}

integrated_family <- function(sp, ask) {
  m <- length(sp)
  owner <- rep(seq_len(m), each = 2)
  score <- 0

  # gam starts each fit with the root of its penalty. Before its search, it uses one of its own.
  first <- function(x, root) {
    if (isTRUE(attr(root, "use.unscaled"))) {
      sp <<- colSums(root^2)[2 * seq_len(m)]
      score <<- ask("score", sp)
    }
    numeric(2 * m)
  }

  # With g and G for the derivatives of the score, these make gam's formulas return g and G:
  #   2 g_i  = -tr(S^-1 d1H_i) / 2 - 1
  #   2 G_ij = [i = j] (1 - 2 (1 + g_i)^2) - trHid2H_ij
  ll <- function(y, X, coef, wt, family, deriv = 0, ...) {
    out <- list(l = m * log(2) - score, lb = numeric(2 * m), lbb = -diag(sp[owner]))
    if (deriv > 1) {
      g <- ask("gradient", 0)
      out$d1H <- lapply(seq_len(m), function(i) diag(-(1 + 2 * g[i]) * sp[i] * (owner == i)))
      traces <- diag(1 - 2 * (1 + g)^2, m) - 2 * ask("hessian", 0)
      out$trHid2H <- traces[lower.tri(traces, diag = TRUE)]
    }
    out
  }

  general_family(ll, first, expression(start <- family$first(x, E)))
}
