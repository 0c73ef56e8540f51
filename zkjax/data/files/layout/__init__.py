"""Which lines of a file are its data, and what its columns are called. `grid.sheet_of` is the way in."""
