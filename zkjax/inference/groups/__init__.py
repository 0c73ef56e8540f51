"""What only a fit with random effects has: errors with groups as their units, and each group's effects."""
