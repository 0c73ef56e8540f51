# Writes by_row.json: fits to by_row.csv with offsets outside the base, and with trials that vary by row.
library(glmmTMB)
rows <- read.csv("by_row.csv")
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-12, sing.tol = 1e-20, iter.max = 1e4, eval.max = 1e4))
tmb <- function(...) {
  fit <- glmmTMB(..., data = rows, control = tight)
  list(params = unname(fit$fit$par), se = unname(sqrt(diag(vcov(fit, full = TRUE)))), loglik = c(logLik(fit)))
}
plain <- function(fit) list(params = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = c(logLik(fit)))
logistic <- function(formula) glm(formula, binomial, rows, control = list(epsilon = 1e-14))
fits <- list(
  zip = tmb(y ~ x, ziformula = ~ x + offset(log(t)), family = poisson),
  zip_intercept = tmb(y ~ x + offset(log(t)), ziformula = ~ offset(log(t)), family = poisson),
  # pscl's hurdle models a count above 0, so its offset and coefficients have the other sign.
  hurdle = plain(pscl::hurdle(y ~ x | x + offset(-log(t)), rows, reltol = 1e-15)),
  # glmmTMB's dispersion is 1 / alpha, so the same holds for it.
  dispersion = tmb(y ~ x, dispformula = ~ offset(-log(t)), family = nbinom2),
  binomial = plain(logistic(cbind(s, n - s) ~ x)),
  binomial_intercept = plain(logistic(cbind(s, n - s) ~ 1)),
  zib = tmb(cbind(s, n - s) ~ x, ziformula = ~ x + offset(log(t)), family = binomial),
  zib_without_x = tmb(cbind(s, n - s) ~ x, ziformula = ~ offset(log(t)), family = binomial),
  zib_without_base_x = tmb(cbind(s, n - s) ~ 1, ziformula = ~ x + offset(log(t)), family = binomial)
)
jsonlite::write_json(fits, "by_row.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
