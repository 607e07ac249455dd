# Run goffda's flm_test on stored samples, and print the statistic, p-value and seconds of each.
# Arguments: a file of doubles, the estimation method, the number of resamples, and p (0: goffda's own choice).
# The file holds n, m and q, both grids, and then each sample's curves and responses, column by column.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(goffda))
set.seed(1)
input <- file(arguments[1], "rb")
take <- function(count) readBin(input, "double", count)
sizes <- take(3)
grid <- take(sizes[2])
response_grid <- take(sizes[3])
p <- if (arguments[4] != "0") as.integer(arguments[4])
while (length(values <- take(sizes[1] * (sizes[2] + sizes[3])))) {
  table <- matrix(values, sizes[1])
  table <- table[complete.cases(table), ]
  X <- fda.usc::fdata(table[, seq_along(grid)], grid)
  Y <- table[, -seq_along(grid)]
  if (sizes[3] > 1) Y <- fda.usc::fdata(Y, response_grid)
  start <- Sys.time()
  test <- flm_test(X, Y, B = as.integer(arguments[3]), est_method = arguments[2], p = p,
                   verbose = FALSE, plot_dens = FALSE, plot_proc = FALSE)
  cat(sprintf("%.10g %.10g %.6f\n", test$statistic, test$p.value, difftime(Sys.time(), start, units = "secs")))
}
