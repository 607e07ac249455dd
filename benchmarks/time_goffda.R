# Median seconds of goffda's flm_test. Arguments: a CSV file (response, then curve), the method, the repeats.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(goffda))
table <- as.matrix(read.csv(arguments[1], header = FALSE))
run <- function(rows) {
  curves <- fda.usc::fdata(table[rows, -1], seq(0, 1, length.out = ncol(table) - 1))
  system.time(flm_test(curves, table[rows, 1], B = 1000, est_method = arguments[2], p = 5,
                       verbose = FALSE, plot_dens = FALSE, plot_proc = FALSE))[["elapsed"]]
}
warm_up <- run(1:50)
cat(median(replicate(as.integer(arguments[3]), run(seq_len(nrow(table))))))
