"""What a model is: its base, its masses and its support, as pure JAX functions."""
