"""What lies behind `fit.test`: reading a hypothesis, building its null model, and testing it."""
