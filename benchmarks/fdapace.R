# Fit fdapace's FPCA with its defaults to a long table (id, time, value), and write the seconds and the fitted curves.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(fdapace))
visits <- read.csv(arguments[1])
values <- split(visits$value, visits$id)
times <- split(visits$time, visits$id)

seconds <- system.time(fit <- suppressWarnings(FPCA(values, times, list(dataType = "Sparse"))))[["elapsed"]]
saved <- list(seconds = seconds, noise = fit$sigma2, variances = fit$lambda, grid = fit$workGrid, mean = fit$mu,
              components = t(fit$phi), scores = fit$xiEst)
for (name in names(saved)) {
  write.table(saved[[name]], file.path(arguments[2], name), row.names = FALSE, col.names = FALSE)
}
