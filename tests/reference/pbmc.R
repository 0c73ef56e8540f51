# Writes MASS's fit of each gene: Rscript pbmc.R DATA_FOLDER > pbmc_mass.csv
folder <- commandArgs(TRUE)[1]
counts <- as.matrix(Matrix::readMM(file.path(folder, "pbmc_counts.mtx.gz")))
cells <- read.csv(file.path(folder, "pbmc_cells.csv"))
formulas <- list(
  donor = y ~ condition + donor + offset(log(library_size)),
  cell_type = y ~ condition + donor + cell_type + offset(log(library_size))
)

# The effect of the condition, and the log-likelihood at glm.nb's estimates; NA where it stops with an error.
fit_gene <- function(gene, formula) {
  data <- cbind(cells, y = counts[gene, ])
  fit <- try(suppressWarnings(MASS::glm.nb(formula, data, control = glm.control(1e-10, 50))), silent = TRUE)
  if (inherits(fit, "try-error")) return(c(NA, NA))
  c(coef(fit)[["conditionstim"]], sum(dnbinom(data$y, size = fit$theta, mu = fitted(fit), log = TRUE)))
}

table <- do.call(cbind, lapply(formulas, function(formula) {
  do.call(rbind, parallel::mclapply(seq_len(nrow(counts)), fit_gene, formula))
}))
colnames(table) <- paste0(c("effect:", "loglik:"), rep(names(formulas), each = 2))
write.csv(round(table, 6), row.names = FALSE, quote = FALSE)
