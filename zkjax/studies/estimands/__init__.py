"""Estimands: quantities that every model defines, so that unlike models can be compared on them."""
