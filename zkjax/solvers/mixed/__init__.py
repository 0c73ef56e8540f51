"""The search for the maximum of a model with random effects, and the choice of its quadrature."""
