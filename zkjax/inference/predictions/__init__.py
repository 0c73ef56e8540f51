"""What a fit predicts for rows and on average, with the gradients that the delta method needs."""
