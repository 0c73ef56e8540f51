# Writes peers.json: what R's packages give for survey.csv, a simulated stratified sample of clusters.
# Run it in this folder. It needs survey, sandwich, emmeans, pscl, car, lmtest and jsonlite.
suppressMessages({library(survey); library(sandwich); library(emmeans); library(pscl); library(car); library(lmtest)})
d <- read.csv("survey.csv", stringsAsFactors = TRUE)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
errors <- function(covariance) unname(sqrt(diag(covariance)))
out <- list()

# survey
gappy <- transform(d, x = ifelse(seq_along(x) %% 7 == 0 | site == 21, NA, x))
domain <- transform(d, w = ifelse(sex == "m" | site == 52, 0, w))
designs <- list(
  weights = svydesign(~1, weights = ~w, data = d),
  clusters = svydesign(~site, weights = ~w, data = d),
  strata = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  both = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  unweighted = svydesign(~psu, strata = ~stratum, weights = ~1, data = d, nest = TRUE),
  gappy_weights = svydesign(~1, weights = ~w, data = gappy),
  gappy_both = svydesign(~psu, strata = ~stratum, weights = ~w, data = gappy, nest = TRUE),
  domain = subset(svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE), domain$w > 0)
)
out$svyglm <- lapply(designs, function(design) {
  fit <- svyglm(y ~ x + g + offset(log(t)), design, family = quasipoisson(), control = tight)
  new <- predict(fit, data.frame(x = 1, g = factor("b", levels(d$g)), t = 1), type = "response")
  list(params = unname(coef(fit)), se = errors(vcov(fit)), g = c(regTermTest(fit, ~g, df = Inf)$chisq),
       prediction = unname(c(coef(new), SE(new))))
})
average <- svymean(~y, designs$both)
out$svymean <- unname(c(coef(average), SE(average)))

# pscl. Its own Hessian comes from optim, and has about four digits.
exact <- list(reltol = 1e-15, maxit = 5000)
zip_fit <- function(formula) eval(bquote(zeroinfl(.(formula), d, control = do.call(zeroinfl.control, exact))))
zip <- zip_fit(y ~ x + g + sex | x + sex)
hurdle_fit <- hurdle(y ~ x + g + sex | x + sex, d, control = do.call(hurdle.control, exact))
weighted <- suppressWarnings(zeroinfl(y ~ x + g + sex | x + sex, d, weights = w / mean(w),
                                      control = do.call(zeroinfl.control, exact)))
influence <- estfun(weighted) %*% vcov(weighted)
out$weighted_zip <- list(params = unname(coef(weighted)), se = errors(with(
  designs$both, svyrecvar(influence, cluster, strata, fpc))))

# sandwich, car and lmtest
poisson_fit <- glm(y ~ x + g + sex + dose, poisson, d, control = tight)
out$sandwich <- lapply(list(poisson = poisson_fit, zip = zip, hurdle = hurdle_fit), function(fit) list(
  plain = errors(sandwich(fit)), clustered = errors(vcovCL(fit, cluster = d$site, type = "HC0"))))
wald <- function(fit, hypothesis, ...) linearHypothesis(fit, hypothesis, test = "Chisq", ...)$Chisq[2]
smaller <- function(formula) glm(formula, poisson, d, control = tight)
by_likelihood <- function(null) list(lr = deviance(null) - deviance(poisson_fit), score = {
  gradient <- crossprod(model.matrix(poisson_fit), d$y - fitted(null))
  c(crossprod(gradient, solve(crossprod(model.matrix(poisson_fit) * sqrt(fitted(null))), gradient)))
})
out$poisson_tests <- list(
  "g" = c(wald = wald(poisson_fit, c("gb", "gc")), by_likelihood(smaller(y ~ x + sex + dose))),
  "x = 2 * dose" = c(wald = wald(poisson_fit, "x = 2 * dose"), by_likelihood(smaller(y ~ I(2 * x + dose) + g + sex))),
  "x = 0.25" = c(wald = wald(poisson_fit, "x = 0.25"), by_likelihood(smaller(y ~ offset(0.25 * x) + g + sex + dose))),
  "g[T.b] - g[T.c] = 0.5, sex" = c(wald = wald(poisson_fit, c("gb - gc = 0.5", "sexm")),
    by_likelihood(smaller(y ~ x + I(g != "a") + offset(0.5 * (g == "b")) + dose))))
out$rao <- anova(smaller(y ~ x + sex + dose), poisson_fit, test = "Rao")$Rao[2]
ratio <- function(formula) lrtest(zip_fit(formula), zip)$Chisq[2]
out$zip_tests <- list(
  "sex" = list(wald = wald(zip, c("count_sexm", "zero_sexm")), lr = ratio(y ~ x + g | x)),
  "pi_0:sex" = list(wald = wald(zip, "zero_sexm"), lr = ratio(y ~ x + g + sex | x)),
  "base:sex" = list(wald = wald(zip, "count_sexm"), lr = ratio(y ~ x + g | x + sex)),
  "pi_0:x + sex" = list(wald = wald(zip, c("zero_x", "zero_sexm", "count_sexm")), lr = ratio(y ~ x + g | 1)),
  "pi_0:x = -1" = list(wald = wald(zip, "zero_x = -1"), lr = 2 * c(logLik(zip) - logLik(
    zip_fit(y ~ x + g + sex | offset(-x) + sex)))))
out$zip_clustered_wald <- wald(zip, c("count_gb", "count_gc"), vcov. = vcovCL(zip, cluster = d$site, type = "HC0"))

# emmeans
numbers <- function(grid) unname(as.matrix(data.frame(predict(grid), summary(grid)$SE)))
means <- summary(emmeans(poisson_fit, ~ g | sex, at = list(x = 1, dose = 2), type = "response"))
out$emmeans <- list(poisson = unname(as.matrix(means[c("rate", "SE", "asymp.LCL", "asymp.UCL")])))
for (mode in c("response", "count", "zero", "prob0")) {
  cells <- if (mode == "zero") ~ x + sex else ~ g | x + sex
  grid <- emmeans(zip, cells, at = list(x = c(-1, 1)), mode = mode)
  # emtrends takes a forward difference, which this start makes a central one.
  slopes <- emtrends(zip, cells, var = "x", at = list(x = c(-1, 1) - 5e-4), mode = mode, delta.var = 1e-3)
  out$emmeans[[mode]] <- list(means = numbers(grid), slopes = numbers(slopes))
  if (mode != "zero") out$emmeans[[mode]]$contrasts <- numbers(contrast(grid, "trt.vs.ctrl1"))
}
out$emmeans$positive <- numbers(emmeans(hurdle_fit, ~ g | sex, at = list(x = 1), mode = "count"))
# Where every covariate is discrete, the grid with the cells' frequencies as weights is the sample itself.
discrete <- glm(y ~ g * sex + dose, poisson, d, control = tight)
out$emmeans$slopes_by_sex <- numbers(emtrends(
  discrete, ~sex, var = "dose", cov.reduce = FALSE, regrid = "response", weights = "cells", delta.var = 1e-5))
out$emmeans$changes <- numbers(contrast(emmeans(
  ref_grid(discrete, cov.reduce = FALSE, regrid = "response"), ~g, weights = "proportional"), "trt.vs.ctrl1"))

writeLines(jsonlite::toJSON(out, digits = I(12), auto_unbox = TRUE, pretty = TRUE), "peers.json")
