# Usage: Rscript glmgampoi.R FOLDER FORMULA SHARE SHARES [ROUNDS]. Fits every SHARES-th gene of the pbmc matrix, from SHARE on.
# Prints the best seconds of the rounds, by default three, and then a line for each gene: the condition's effect and its error.
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(Matrix::readMM(file.path(arguments[1], "pbmc_counts.mtx.gz")))
cells <- read.csv(file.path(arguments[1], "pbmc_cells.csv"), stringsAsFactors = TRUE)
counts <- counts[seq(as.integer(arguments[3]), nrow(counts), as.integer(arguments[4])), ]

fit_all <- function(counts) {
  fit <- glmGamPoi::glm_gp(
    counts, as.formula(arguments[2]), cells,
    size_factors = cells$library_size, overdispersion_shrinkage = FALSE
  )
  errors <- predict(fit, newdata = diag(ncol(fit$Beta)), offset = 0, se.fit = TRUE)$se.fit
  cbind(fit$Beta[, 2], errors[, 2])
}

invisible(fit_all(counts[1:5, ]))
best <- Inf
rounds <- if (length(arguments) > 4) as.integer(arguments[5]) else 3
for (round in seq_len(rounds)) best <- min(best, system.time(results <- fit_all(counts))[["elapsed"]])
cat(best, "\n")
write.table(results, row.names = FALSE, col.names = FALSE)
