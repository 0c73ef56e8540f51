"""The built-in base distributions, a file for each."""
