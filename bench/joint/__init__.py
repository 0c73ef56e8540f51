"""Joint models: their speed against SciPy, and the calibration of their inference."""
