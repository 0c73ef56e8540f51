"""Studies on the device, the newest JAX, and the Dask client."""
