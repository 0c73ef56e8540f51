"""Kernels as machine code, which XLA takes seconds to make."""
