# Spline bases and penalties from mgcv, without a model matrix over all the data.
#
# Each basis of one variable is a piecewise cubic. It is built on the knots that mgcv would choose
# for the data, and returned as its values at four points in each piece, which determine it.

# For each variable, `values` gives the same knots as the data, whose `limits` and mean are given.
smooth_basis <- function(values, limits, centre, k, bs, ends) {
  names(values) <- names(limits) <- paste0("x", seq_along(values))
  knots <- Map(choose_knots, values, k, bs, MoreArgs = list(ends = ends))
  rows <- max(lengths(knots), k) + 1
  grid <- lapply(limits, function(x) seq(x[1], x[2], length.out = rows))
  constructor <- if (length(values) == 1) mgcv::s else mgcv::te
  specification <- do.call(constructor, c(lapply(names(values), as.name), list(k = k, bs = bs)))
  single <- length(values) == 1
  built <- if (single && bs == "tp") {
    # With the knots as its data, mgcv need not evaluate the basis. Python scales the columns.
    constructed(specification, knots, NULL)
  } else {
    constructed(specification, grid, knots)
  }

  margins <- lapply(seq_along(values), function(i) {
    margin <- if (single) built else built$margin[[i]]
    breaks <- piece_ends(margin, bs[i], knots[[i]])
    nodes <- piece_nodes(breaks)
    heights <- evaluate_basis(margin, nodes)
    if (single && bs == "tp") {
      # The last column is x - mean(x). Use the mean of the data, not that of the grid.
      heights[, k] <- nodes - centre
    } else if (i <= length(built$XP) && !is.null(built$XP[[i]])) {
      heights <- heights %*% built$XP[[i]]
    }
    list(breaks = breaks, heights = heights)
  })
  list(
    margins = margins, penalties = built$S, ranks = as.numeric(built$rank),
    null_dimension = built$null.space.dim
  )
}

# The last few bases are kept, so draws of controls that give the same knots share a basis.
recent <- new.env()

constructed <- function(specification, data, knots) {
  key <- list(specification, data, knots)
  for (entry in recent$bases) {
    if (identical(entry$key, key)) {
      return(entry$built)
    }
  }
  quiet <- TRUE # a basis with a warning is built each time, so that each fit reports it
  built <- withCallingHandlers(
    mgcv::smooth.construct(specification, data, knots),
    warning = function(condition) quiet <<- FALSE
  )
  if (quiet && length(built$X) <= 1e5) {
    recent$bases <- utils::head(c(list(list(key = key, built = built)), recent$bases), 16)
  }
  built
}

# mgcv sums a thin-plate basis over all knots at each node. Running sums do that in one pass. They
# depend on mgcv's layout of the basis, so they are used only if they match mgcv at 100 nodes.
evaluate_basis <- function(margin, nodes) {
  by_mgcv <- function(x) mgcv::Predict.matrix(margin, stats::setNames(list(x), margin$term))
  if (inherits(margin, "tprs.smooth") && length(nodes) > 300) {
    fast <- tryCatch(evaluate_thin_plate(margin, nodes), error = function(condition) NULL)
    checked <- round(seq(1, length(nodes), length.out = 100))
    reference <- by_mgcv(nodes[checked])
    typical <- apply(abs(reference[2:99, , drop = FALSE]), 2, stats::median)
    if (identical(ncol(fast), ncol(reference))) {
      tolerance <- 1e-11 * sweep(abs(reference), 2, typical, "+")
      if (isTRUE(all(abs(fast[checked, ] - reference) <= tolerance))) {
        return(fast)
      }
    }
  }
  by_mgcv(nodes)
}

# The sum over the knots z of weight * |x - z|^3 / 12, plus a linear function of x.
evaluate_thin_plate <- function(margin, nodes) {
  x <- nodes - as.numeric(margin$shift)
  rank <- order(margin$Xu)
  z <- margin$Xu[rank]
  below <- findInterval(x, z) + 1
  heights <- cbind(1, x) %*% margin$UZ[length(z) + 1:2, ]
  for (power in 0:3) {
    sums <- rbind(0, apply(margin$UZ[rank, ] * (-z)^power, 2, cumsum))
    signed <- sweep(2 * sums, 2, sums[nrow(sums), ])
    heights <- heights + choose(3, power) / 12 * x^(3 - power) * signed[below, ]
  }
  heights
}

choose_knots <- function(x, k, bs, ends) {
  switch(bs,
    tp = thin_plate_knots(x),
    cr = unname(stats::quantile(unique(x), seq(0, 1, length.out = k))),
    cc = mgcv::place.knots(c(ends, x), k),
    ps = NULL,
    bs = NULL
  )
}

# mgcv takes every distinct centred value, or 2,000 of them drawn with seed 1.
thin_plate_knots <- function(x) {
  centre <- mean(x)
  distinct <- sort(unique(x - centre))
  distinct[thin_plate_places(length(distinct))$places] + centre
}

thin_plate_places <- function(count) {
  fix_seed(1)
  list(places = if (count > 2000) sample.int(count, 2000) else seq_len(count))
}

# Beyond its outer knots a basis is linear, unless it is cyclic: add one piece at each end.
piece_ends <- function(margin, bs, knots) {
  if (bs %in% c("ps", "bs")) knots <- margin$knots[4:(length(margin$knots) - 3)]
  knots <- sort(knots)
  span <- diff(range(knots))
  cell <- floor((knots - knots[1]) / span * 1e9)
  knots <- knots[!duplicated(cell) & (cell < 1e9 - 1 | knots == max(knots))]
  knots <- knots[c(diff(knots) > span * 1e-10, TRUE)]
  if (bs == "cc") knots else c(knots[1] - span, knots, max(knots) + span)
}

piece_nodes <- function(breaks) {
  last <- length(breaks)
  c(rep(breaks[-last], each = 3) + outer(0:2 / 3, diff(breaks)), breaks[last])
}
