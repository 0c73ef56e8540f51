"""The search for the maximum of a joint model."""
