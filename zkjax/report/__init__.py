"""Text, HTML, LaTeX and plots from plain tables."""
