"""Arrays in, arrays out: likelihood, information, solvers, drawing and batching."""
