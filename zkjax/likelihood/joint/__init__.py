"""The likelihood of several counts in each row, which a Gaussian copula ties together."""
