"""A user's plain Python on all cores. No JAX."""
