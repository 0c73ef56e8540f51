"""The Gaussian copula of counts: each count is an interval of a latent standard normal, and the normals correlate."""
