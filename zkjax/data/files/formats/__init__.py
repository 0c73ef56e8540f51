"""File formats, recognised by their content. `opening.open_source` is the way in."""
