# Usage: Rscript peers.R PEER FILE REPEATS. FILE has the columns id, y, and either w or covariates, and perhaps group.
# The base's covariates begin with x, and the mass's with z. pscl_zinb_everywhere puts all columns in both parts.
# Prints the seconds per fit, then a line for each dataset: its log-likelihood and the base's coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2], stringsAsFactors = TRUE)
terms_like <- function(pattern) {
  paste(c("1", grep(pattern, setdiff(names(rows), c("id", "y")), value = TRUE)), collapse = " + ")
}
plain <- as.formula(paste("y ~", terms_like("^x")))
of_mass <- as.formula(paste("~", terms_like("^z")))
two_part <- as.formula(paste("y ~", terms_like("^x"), "|", terms_like("^z")))
everywhere <- as.formula(paste("y ~", terms_like("."), "|", terms_like(".")))

with_pscl <- function(fitter, ..., formula = two_part) function(d) {
  fit <- fitter(formula, data = d, ...)
  vcov(fit)
  c(logLik(fit), fit$coefficients$count)
}
with_vgam <- function(points, ...) function(d) {
  family <- VGAM::gaitdpoisson(i.mlm = points, ...)
  fit <- if (is.null(d$w)) VGAM::vglm(plain, family, data = d) else VGAM::vglm(plain, family, data = d, weights = w)
  VGAM::vcov(fit)
  c(VGAM::logLik(fit), VGAM::coef(fit, matrix = TRUE)[, 1])
}
with_glmmtmb <- function(family, formula = plain, ...) function(d) {
  fit <- glmmTMB::glmmTMB(formula, ..., data = d, ziformula = of_mass, family = family)
  # logLik() is NA where the Hessian is singular, as on the way to infinity.
  c(-fit$fit$objective, glmmTMB::fixef(fit)$cond)
}
peer <- switch(arguments[1],
  pscl_zip = with_pscl(pscl::zeroinfl),
  pscl_zinb = with_pscl(pscl::zeroinfl, dist = "negbin"),
  pscl_zinb_everywhere = with_pscl(pscl::zeroinfl, dist = "negbin", formula = everywhere),
  pscl_hurdle = with_pscl(pscl::hurdle),
  VGAM_zkip = with_vgam(c(0, 2)),
  # From its own start, VGAM stops with an error on the sunburn data.
  VGAM_zoip = with_vgam(c(0, 1), ilambda.p = 2, ipstr.mlm = c(0.6, 0.1)),
  glmmTMB_grouped = with_glmmtmb(poisson(), update(plain, ~ . + (1 | group))),
  glmmTMB_grouped_threads = with_glmmtmb(
    poisson(), update(plain, ~ . + (1 | group)), control = glmmTMB::glmmTMBControl(parallel = parallel::detectCores())
  ),
  glmmTMB_zinb = with_glmmtmb(glmmTMB::nbinom2()),
  glmmTMB_zicmp = with_glmmtmb(glmmTMB::compois())
)

datasets <- split(rows, rows$id)
invisible(suppressWarnings(peer(datasets[[1]])))
best <- Inf
for (i in seq_len(as.integer(arguments[3]))) {
  best <- min(best, system.time(fits <- suppressWarnings(lapply(datasets, peer)))[["elapsed"]])
}
cat(best / length(datasets), "\n")
for (fit in fits) cat(format(fit, digits = 12), "\n")
