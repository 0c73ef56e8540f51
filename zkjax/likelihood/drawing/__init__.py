"""New datasets from a model or from data: by NumPy on the host, or by a counter-based generator on the device."""
