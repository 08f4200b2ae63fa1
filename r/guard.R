# Every call from Python passes through guarded(). It returns what happened as data, and leaves
# the random stream and the options as it found them.

# Python interrupts R only while guard$active is true. Within that time interrupts are suspended,
# except where tryCatch() waits for them: never in a callback, and never while tidying up.
guard <- new.env()
guard$active <- FALSE

guarded <- function(name, input, callback) {
  suspendInterrupts(run_guarded(name, input, callback))
}

run_guarded <- function(name, input, callback) {
  was_active <- guard$active
  guard$active <- TRUE
  on.exit(guard$active <- was_active)
  home <- globalenv()
  seed <- get0(".Random.seed", envir = home, inherits = FALSE)
  kinds <- RNGkind()
  settings <- options(
    warn = 0, OutDec = ".", na.action = "na.fail", matprod = "blas",
    warnPartialMatchDollar = FALSE, warnPartialMatchArgs = FALSE, warnPartialMatchAttr = FALSE
  )
  on.exit(add = TRUE, {
    options(settings)
    suppressWarnings(do.call(RNGkind, as.list(kinds)))
    if (is.null(seed)) rm(".Random.seed", envir = home) else home$.Random.seed <- seed
  })

  noted <- character()
  note <- function(condition) {
    noted <<- c(noted, conditionMessage(condition))
    invokeRestart("muffleWarning")
  }
  outcome <- tryCatch(
    withCallingHandlers(
      {
        fix_seed(1)
        if (!is.null(callback)) input$callback <- function(...) suspendInterrupts(callback(...))
        list(value = allowInterrupts(do.call(get(name, mode = "function"), input)))
      },
      warning = note
    ),
    error = function(condition) list(error = conditionMessage(condition)),
    interrupt = function(condition) list(error = "interrupted")
  )
  c(outcome, list(warnings = unique(noted)))
}

fix_seed <- function(seed) {
  set.seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
}

collect_garbage <- function() {
  gc(verbose = FALSE)
  list()
}

describe_session <- function() {
  mgcv <- suspendInterrupts(loadNamespace("mgcv")) # a package that is half loaded stays broken
  list(
    r = as.character(getRversion()),
    mgcv = unname(getNamespaceVersion(mgcv)),
    blas = extSoftVersion()[["BLAS"]]
  )
}
