"""A study on a Dask cluster: what the client does, and what the workers do."""
