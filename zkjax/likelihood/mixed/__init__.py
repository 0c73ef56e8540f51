"""The likelihood of a model with random effects, which adaptive Gauss-Hermite quadrature integrates out."""
