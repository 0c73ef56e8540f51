"""How JAX code is run: plans, chunks, threads, compiling and compiler hints. It knows no statistics."""
