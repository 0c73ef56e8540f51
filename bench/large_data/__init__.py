"""Count matrices and long files."""
