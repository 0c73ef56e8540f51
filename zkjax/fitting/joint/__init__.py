"""`fit_joint` and its results: several counts in each row, tied by a Gaussian copula."""
