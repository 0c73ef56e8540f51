"""Data with several responses in each row."""
