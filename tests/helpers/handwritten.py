"""The `gam` call that a user of mgcv would write for each of our terms, with one control."""

from oracle import run_r

# Capitals are matrices with the case in column 1 and its control in column 2.
TERMS = {
    "x": "dx",
    "x:z": "dxz",
    "c": "dc",
    "offset(z)": "offset(dz)",
    "s(u)": "s(U, by=PM)",
    "s(x)": "s(X, by=PM)",
    "s(rough, k=6)": "s(ROUGH, by=PM, k=6)",
    "s(u, bs='cr')": "s(U, by=PM, bs='cr')",
    "s(rough, bs='cr', k=5)": "s(ROUGH, by=PM, bs='cr', k=5)",
    "s(u, bs='cc', k=7)": "s(U, by=PM, bs='cc', k=7)",
    "s(u, bs='ps')": "s(U, by=PM, bs='ps')",
    "s(u, bs='bs')": "s(U, by=PM, bs='bs')",
    "s(rough, bs='bs', k=5)": "s(ROUGH, by=PM, bs='bs', k=5)",
    "tv(z, bs='bs', k=7)": "s(time, by=dz, bs='bs', k=7)",
    "te(u, v, bs='bs', k=(6, 5))": "te(U, V, by=PM, bs='bs', k=c(6, 5))",
    "s(hour, bs='cc', knots=(0, 24))": "s(HOUR, by=PM, bs='cc')",
    "s(u, by=on)": "s(U, by=PM_ON)",
    "s(v, by=w, bs='ps', k=6)": "s(V, by=PM_W, bs='ps', k=6)",
    "s(u, by=time, bs='cr')": "s(U, by=PM_TIME, bs='cr')",
    "tv(z)": "s(time, by=dz)",
    "tv(z, bs='cr', k=6)": "s(time, by=dz, bs='cr', k=6)",
    "re(g)": "s(G, by=PM, bs='re')",
    "re(h)": "s(H, by=PM, bs='re')",
    "re(g, by=w)": "s(G, by=PM_W, bs='re')",
    "te(u, v)": "te(U, V, by=PM)",
    "te(u, v, bs='tp', k=4)": "te(U, V, by=PM, bs='tp', k=4)",
    "te(u, hour, bs=('ps', 'cc'), k=(5, 4))": "te(U, HOUR, by=PM, bs=c('ps', 'cc'), k=c(5, 4))",
    "te(u, v, by=on, k=4)": "te(U, V, by=PM_ON, k=4)",
    "te(u, time, k=4)": "te(U, TIME, by=PM, k=4)",
    "te(u, v, x, k=3)": "te(U, V, X, by=PM, k=3)",
}

_SETUP = r"""
paired <- function(d) {
  wide <- function(x) matrix(x, ncol = 2, byrow = TRUE)
  levelled <- function(x) structure(factor(wide(x)), dim = c(length(x) / 2, 2))
  minus <- function(x) wide(x)[, 1] - wide(x)[, 2]
  PM <- wide(2 * d$case - 1)
  list(
    y = rep(1, nrow(PM)), time = wide(d$time)[, 1], PM = PM,
    PM_ON = PM * wide(d$on), PM_W = PM * wide(d$w), PM_TIME = PM * wide(d$time),
    dx = minus(d$x), dz = minus(d$z), dxz = minus(d$x * d$z),
    dc = cbind(minus(d$c == 1), minus(d$c == 2)),
    X = wide(d$x), U = wide(d$u), V = wide(d$v), HOUR = wide(d$hour), ROUGH = wide(d$rough),
    TIME = wide(d$time), G = levelled(d$g), H = levelled(d$h)
  )
}
# The smooth's columns at new values, with its `by` at 1.
columns_at <- function(smooth, values) {
  data <- c(setNames(values[tolower(smooth$term)], smooth$term), setNames(list(1), smooth$by))
  PredictMat(smooth, as.data.frame(data))
}
report <- function(name, formula, d, method, cyclic) {
  knots <- if (cyclic) list(HOUR = c(0, 24))
  fit <- gam(formula, family = binomial, data = paired(d), method = method, knots = knots)
  found <- list(
    probability = fitted(fit), coef = coef(fit), cov = fit$Vp, sp = fit$sp, edf = sum(fit$edf),
    aic = AIC(fit), log_likelihood = as.numeric(logLik(fit)), linear = fit$nsdf
  )
  tests <- summary(fit)
  found[c("term_edf", "term_p", "linear_p")] <- list(tests$edf, tests$s.pv, tests$pTerms.pv)
  for (i in seq_along(fit$smooth)) {
    smooth <- fit$smooth[[i]]
    at <- smooth$first.para:smooth$last.para
    random <- inherits(smooth, "random.effect")
    X <- if (random) diag(length(at)) else columns_at(smooth, grid)
    error <- sqrt(rowSums(X %*% fit$Vp[at, at] * X))
    found[[paste0("effect", i)]] <- cbind(X %*% coef(fit)[at], error)
    found$std_dev[i] <- if (random) sqrt(smooth$S.scale / fit$sp[smooth$first.sp]) else NA
  }
  put(name, found)
}
"""

# Where effects are compared: each variable's values reach beyond the data on both sides.
GRID = {
    "u": [-0.3, 0.02, 0.31, 0.5, 0.77, 1.4],
    "v": [0.4, -0.2, 0.9, 0.5, 1.3, 0.1],
    "x": [-6.0, -1.0, 0.0, 0.3, 2.0, 7.0],
    "rough": [-1.0, 0.0, 0.55, 1.0, 2.9, 4.0],
    "hour": [-3.0, 0.0, 5.5, 12.0, 24.0, 30.0],
    "time": [-2.0, 0.5, 3.0, 5.0, 9.5, 13.0],
}


def handwritten_gams(models):
    """Fit each {name: (our formula, long table, method)} with gam(family=binomial)."""
    tables, lines = {}, [_SETUP]
    for name, (formula, frame, method) in models.items():
        table = f"table{id(frame)}"
        tables[table] = frame
        terms = " + ".join(TERMS[term] for term in formula.split(" + "))
        method = "GCV.Cp" if method == "GCV" else method
        cyclic = "TRUE" if "knots" in formula else "FALSE"
        lines.append(f'report("{name}", y ~ {terms} - 1, {table}, "{method}", {cyclic})')
    return run_r("\n".join(lines), grid=GRID, **tables)
