"""The built-in base distributions, a file for each, and the numerical methods that they share."""
