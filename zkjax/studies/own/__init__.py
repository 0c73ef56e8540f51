"""A user's own methods: estimators, standard errors, intervals and tests, in plain Python or in JAX."""
