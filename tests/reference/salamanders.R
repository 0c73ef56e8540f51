# Writes salamanders.json: glmmTMB's fits of the salamander counts of Price et al. (2016), by Laplace's method.
# Run it in this folder. It needs glmmTMB and jsonlite.
suppressMessages(library(glmmTMB))
invisible(Sys.setlocale("LC_COLLATE", "C"))
d <- read.csv("../../docs/data/salamanders.csv", stringsAsFactors = TRUE)
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1000, eval.max = 2000))
usual <- count ~ spp + mined + (1 | site)
fitted <- function(family, zi = ~0, formula = usual) {
  suppressWarnings(glmmTMB(formula, d, family, ziformula = zi, control = tight))
}
fits <- list(
  zip = fitted(poisson, ~mined),
  zinb = fitted(nbinom2, ~mined),
  hurdle = fitted(truncated_nbinom2, ~mined),
  negbin1 = fitted(nbinom1),
  genpoisson = fitted(genpois),
  separated = fitted(nbinom1, ~mined),
  cmp_mean = fitted(compois),
  slope = fitted(poisson, ~mined, count ~ mined + DOP + (1 + DOP | site)),
  in_mass = fitted(truncated_poisson, ~ mined + (1 | site))
)
# Parameters are in glmmTMB's order and on its scales: base, mass, log dispersion, log standard deviations.
out <- lapply(fits, function(fit) list(
  loglik = -fit$fit$objective,
  estimates = unname(fit$fit$par),
  errors = unname(sqrt(diag(fit$sdr$cov.fixed)))
))
effects <- as.data.frame(ranef(fits$zip))
out$effects <- list(site = as.character(effects$grp), estimates = effects$condval, errors = effects$condsd)
rows <- d[c(1, 12, 300), ]
known <- predict(fits$zip, rows, type = "response", se.fit = TRUE)
typical <- predict(fits$zip, rows, type = "response", se.fit = TRUE, re.form = NA)
out$predictions <- list(known = lapply(known, unname), typical = lapply(typical, unname))
writeLines(jsonlite::toJSON(out, digits = 10, auto_unbox = TRUE, pretty = TRUE), "salamanders.json")
