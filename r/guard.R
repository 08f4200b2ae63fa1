# Every call from Python passes through guarded(). It returns the value, errors and warnings as
# data, and restores the state of the random number generator and the options.

# Python interrupts R only while guard$active is true. Within that time interrupts are suspended,
# except inside tryCatch(). They stay suspended in callbacks and during clean-up.
guard <- new.env()
guard$active <- FALSE

guarded <- function(name, input, callback) {
  suspendInterrupts(run_guarded(name, input, callback))
}

run_guarded <- function(name, input, callback) {
  was_active <- guard$active
  guard$active <- TRUE
  on.exit(guard$active <- was_active)
  global <- globalenv()
  seed <- get0(".Random.seed", envir = global, inherits = FALSE)
  kinds <- RNGkind()
  # The user's options must change neither results nor warnings. Even those for printing count:
  # mgcv makes names and factor levels from numbers.
  settings <- options(
    warn = 0, OutDec = ".", scipen = 0, digits = 7, na.action = "na.fail", matprod = "blas",
    contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"),
    check.bounds = FALSE, expressions = 5000, encoding = "native.enc", verbose = FALSE,
    warnPartialMatchDollar = FALSE, warnPartialMatchArgs = FALSE, warnPartialMatchAttr = FALSE
  )
  jit <- compiler::enableJIT(0) # compiling our functions takes longer than running them
  on.exit(add = TRUE, {
    compiler::enableJIT(jit)
    options(settings)
    suppressWarnings(do.call(RNGkind, as.list(kinds)))
    if (is.null(seed)) rm(".Random.seed", envir = global) else global$.Random.seed <- seed
  })

  messages <- character()
  store_warning <- function(condition) {
    messages <<- c(messages, conditionMessage(condition))
    invokeRestart("muffleWarning")
  }
  outcome <- tryCatch(
    withCallingHandlers(
      {
        fix_seed(1)
        if (!is.null(callback)) input$callback <- function(...) suspendInterrupts(callback(...))
        list(value = allowInterrupts(do.call(get(name, mode = "function"), input)))
      },
      warning = store_warning
    ),
    error = function(condition) list(error = conditionMessage(condition)),
    interrupt = function(condition) list(error = "interrupted")
  )
  c(outcome, list(warnings = unique(messages)))
}

fix_seed <- function(seed) {
  set.seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
}

collect_garbage <- function() {
  gc(verbose = FALSE)
  list()
}

describe_session <- function() {
  settings <- options() # loading mgcv overwrites an option that the user may have set
  on.exit(options(settings))
  mgcv <- suspendInterrupts(loadNamespace("mgcv")) # an interrupted load leaves mgcv unusable
  list(
    R = as.character(getRversion()),
    mgcv = unname(getNamespaceVersion(mgcv)),
    BLAS = extSoftVersion()[["BLAS"]]
  )
}
