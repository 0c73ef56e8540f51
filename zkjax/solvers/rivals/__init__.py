"""The other maxima of an inflated regression: where to look for them, and which one is the estimate."""
