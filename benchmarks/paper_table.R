# The paper's steps with the paper's libraries, and none of our code. paper_table.py runs this.
# Rscript paper_table.R sites SEED, or: expansion SEED POOL OBSERVED. It prints five quantiles for each fit.
suppressMessages({
  library(nnet)
  library(e1071)
})
arguments <- commandArgs(TRUE)
set.seed(as.integer(arguments[2]))

# Equations (4) to (8), with one network for the mean and one for the variance. Responses are unbounded.
nch <- function(responses, statistics, observed, tolerance) {
  inputs <- scale(rbind(observed, statistics), observed, apply(statistics, 2, sd))
  distances <- sqrt(rowSums(inputs^2))[-1]
  kept <- distances < (radius <- quantile(distances, tolerance))
  weights <- 1 - (distances[kept] / radius)^2
  inputs <- inputs[c(TRUE, kept), , drop = FALSE]
  fitted <- function(targets) {
    network <- nnet(inputs[-1, , drop = FALSE], targets, weights, size = 4, decay = 0.001, linout = TRUE,
                    maxit = 500, trace = FALSE)
    predict(network, inputs)
  }
  location <- fitted(responses <- responses[kept, , drop = FALSE])
  spread <- exp(fitted(log((residuals <- responses - location[-1, ])^2)) / 2)
  list(values = t(location[1, ] + spread[1, ] * t(residuals / spread[-1, ])), weights = weights)
}

show <- function(fit, back) {
  for (values in asplit(back(fit$values), 2)) {
    levels <- cumsum(fit$weights[order(values)]) / sum(fit$weights)
    cat(sort(values)[1 + findInterval(c(0.025, 0.25, 0.5, 0.75, 0.975), levels)], "\n")
  }
}

sites <- function(highest) {
  theta <- qexp(runif(200) * pexp(highest, 1 / 50), 1 / 50)
  counts <- rpois(200, theta * colSums(matrix(rexp(99 * 200), 99) / 1:99))
  nch(cbind(log(theta)), cbind(counts), 10, 0.85)
}

if (arguments[1] == "sites") {
  show(first <- sites(Inf), exp)
  show(sites(max(exp(first$values))), exp)
} else {
  # The pool's rows stand in for new simulations: three parameters in the unit cube, and seven statistics.
  pool <- matrix(readBin(arguments[3], "double", file.size(arguments[3]) / 8), ncol = 10, byrow = TRUE)
  pool <- pool[sample(nrow(pool)), ]
  fit <- function(rows) nch(qlogis(pool[rows, 1:3]), pool[rows, 4:10], scan(arguments[4], quiet = TRUE), 0.75)
  show(first <- fit(1:2000), plogis)
  for (size in c(2000, 1000)) {
    if (size < 2000) first <- fit(1:size)
    support <- svm(plogis(first$values), type = "one-classification", nu = 0.005)
    others <- 2001:nrow(pool)
    inside <- c()
    for (rows in split(others, others %/% 10000)) {
      if (length(inside) < size) inside <- c(inside, rows[predict(support, pool[rows, 1:3, drop = FALSE])])
    }
    show(fit(head(inside, size)), plogis)  # fewer, where a support holds under 1.4% of the prior
  }
}
