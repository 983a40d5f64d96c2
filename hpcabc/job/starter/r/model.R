# One data set, reduced to its statistics. R's generator is seeded for each row, so do not call set.seed.
simulate <- function(params, sample_size) {
  data <- rnorm(sample_size, params$mu, params$sigma)
  c(mean = mean(data), log_sd = log(sd(data)))
}
