"""Standard errors, intervals, tests and diagnostics, on arrays, over the batch axis."""
