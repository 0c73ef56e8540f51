"""Random effects: their speed against glmmTMB, and the coverage and size of their inference."""
