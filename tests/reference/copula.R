# Writes copula.json: normal probabilities of boxes from mvtnorm, by Miwa's algorithm, which draws no random numbers.
library(mvtnorm)
pairs <- list(c(-1, 0.5, -0.3, 2, 0.4), c(0.2, 0.3, 0.1, 0.6, 0.99), c(-Inf, 1, 0.5, Inf, -0.7), c(1, 2, -2, -1, -0.99))
rectangle <- function(p) pmvnorm(p[c(1, 3)], p[c(2, 4)], corr = matrix(c(1, p[5], p[5], 1), 2))
correlations <- matrix(c(1, 0.5, -0.3, 0.5, 1, 0.2, -0.3, 0.2, 1), 3)
means <- c(1, 2, 3)
box <- function(first, last) {
  ends <- lapply(list(first - 1, last), function(count) pmin(pmax(qnorm(ppois(count, means)), -40), 40))
  pmvnorm(ends[[1]], ends[[2]], corr = correlations, algorithm = Miwa(4097))
}
boxes <- c(box(c(0, 0, 0), c(0, 0, 0)), box(c(1, 2, 3), c(1, 4, Inf)), box(c(5, 0, 7), c(Inf, 0, 8)))
numbers <- function(values) paste(sprintf("%.16g", values), collapse = ", ")
cat(sprintf('{"rectangles": [%s], "poisson_boxes": [%s]}\n', numbers(sapply(pairs, rectangle)), numbers(boxes)), file = "copula.json")
