"""Studies whose truth is a joint model of several responses."""
