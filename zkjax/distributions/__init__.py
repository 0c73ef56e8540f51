"""What a model is. Pure JAX."""
