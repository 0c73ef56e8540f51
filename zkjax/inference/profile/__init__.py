"""The profile log-likelihood, and the limits of its intervals."""
