"""The main jobs on a GPU: checked against the CPU, timed beside it, and profiled."""
