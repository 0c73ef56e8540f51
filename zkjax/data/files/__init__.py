"""The file reader: from bytes to a table of counts or a frame."""
