# The paper's method on R's nnet, with R abc's defaults, as a peer for speed.py.
#   Rscript baseline.R FOLDER METHOD TOLERANCE
# FOLDER has the queue's parameters (on their logit scale), statistics and observation as raw doubles.
# Held-out rows, if there are any, get their predicted mean and log variance written beside them.
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
load_matrix <- function(name, columns) {
  matrix(readBin(place(name), "double", file.size(place(name)) / 8), ncol = columns)
}
parameters <- load_matrix("parameters", 3)
statistics <- load_matrix("statistics", 20)
observed <- load_matrix("observed", 20)
set.seed(1)

spread <- apply(statistics, 2, mad)
scaled <- function(rows) sweep(rows, 2, spread, "/")
statistics <- scaled(statistics)
distance <- sqrt(rowSums(sweep(statistics, 2, scaled(observed))^2))
kept <- order(distance)[seq_len(ceiling(length(distance) * as.numeric(arguments[3])))]
weight <- 1 - (distance[kept] / max(distance[kept]))^2
x <- statistics[kept, ]
y <- parameters[kept, ]

began <- proc.time()[["elapsed"]]
if (arguments[2] == "loclinear") {
  fit <- lm.wfit(cbind(1, sweep(x, 2, scaled(observed))), y, weight)
  adjusted <- sweep(fit$residuals, 2, fit$coefficients[1, ], "+")
} else {
  ensemble <- function(response, iterations) {
    networks <- lapply(1:10, function(i) {
      nnet::nnet(x, response, weights = weight, size = 5, linout = TRUE, maxit = iterations,
                 decay = sample(c(1e-4, 1e-3, 1e-2), 1), trace = FALSE)
    })
    function(rows) apply(simplify2array(lapply(networks, predict, rows), except = NULL), 1:2, median)
  }
  unit <- apply(y, 2, mad)
  standard_mean <- ensemble(sweep(y, 2, unit, "/"), 500)
  location <- function(rows) sweep(standard_mean(rows), 2, unit, "*")
  residual <- y - location(x)
  log_variance <- ensemble(log(residual^2), 100)
  standard <- residual / exp(log_variance(x) / 2)
  at <- scaled(observed)
  adjusted <- sweep(sweep(standard, 2, exp(log_variance(at) / 2), "*"), 2, location(at), "+")
}
cat(proc.time()[["elapsed"]] - began, "\n")
writeBin(c(adjusted, weight), place("adjusted"))
if (file.exists(place("held_out"))) {
  held_out <- scaled(load_matrix("held_out", 20))
  writeBin(c(location(held_out), log_variance(held_out)), place("predicted"))
}
