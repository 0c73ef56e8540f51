"""Text files: `decoding` gives UTF-8, `splitting` the fields of lines, and `bulk` those of millions of lines."""
