# Usage: Rscript export.R FOLDER PACKAGE DATA RESPONSE TERMS OFFSET SUBSET.
# Writes rows.csv, with the counts, the offset and the model matrix, and a file for each model that pscl can fit.
# Estimates follow zkjax's order and conventions: the base, alpha = 1 / theta, and the log-odds of a zero.
arguments <- as.list(commandArgs(trailingOnly = TRUE))
names(arguments) <- c("folder", "package", "data", "response", "terms", "offset", "subset")

save_table <- function(table, name) {
  write.csv(format(table, digits = 17, trim = TRUE), file.path(arguments$folder, name), row.names = FALSE)
}

data(list = arguments$data, package = arguments$package)
frame <- get(arguments$data)
frame <- droplevels(frame[eval(str2lang(arguments$subset), frame), ])
frame$known <- eval(str2lang(arguments$offset), frame)
covariates <- model.frame(reformulate(arguments$terms), frame, na.action = na.fail)
design <- model.matrix(reformulate(arguments$terms), covariates)
save_table(data.frame(y = frame[[arguments$response]], offset = frame$known, design, check.names = FALSE), "rows.csv")

formula <- as.formula(paste(arguments$response, "~", arguments$terms, "+ offset(known) |", arguments$terms))

save_fit <- function(name, fitter, control, dist, zero_sign) {
  fit <- suppressWarnings(fitter(formula, data = frame, dist = dist, control = control(reltol = 1e-15)))
  errors <- suppressWarnings(sqrt(diag(vcov(fit))))
  of_base <- seq_len(ncol(design))
  alpha <- if (dist == "negbin") 1 / unname(fit$theta)
  estimate <- c(fit$coefficients$count, alpha, zero_sign * fit$coefficients$zero)
  se <- c(errors[of_base], alpha * unname(fit$SE.logtheta), errors[-of_base])
  save_table(data.frame(estimate = unname(estimate), se = unname(se), loglik = fit$loglik), paste0(name, ".csv"))
}

try(save_fit("zip", pscl::zeroinfl, pscl::zeroinfl.control, "poisson", 1))
try(save_fit("zinb", pscl::zeroinfl, pscl::zeroinfl.control, "negbin", 1))
try(save_fit("hurdle_poisson", pscl::hurdle, pscl::hurdle.control, "poisson", -1))
try(save_fit("hurdle_negbin", pscl::hurdle, pscl::hurdle.control, "negbin", -1))
