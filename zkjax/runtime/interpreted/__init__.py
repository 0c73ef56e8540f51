"""Kernels as programs of NumPy calls, which are translated from their jaxprs at once."""
