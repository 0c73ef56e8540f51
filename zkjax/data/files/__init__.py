"""The file reader: from bytes to a table of counts or a frame.

`reading.read` goes through these steps:

1. `sources` opens the file as lines of fields, for text through `decoding` and `splitting`.
2. `grid` builds a `Sheet` of named columns from them, through `across` and `margins`.
3. `sheet` turns a column's text into values, by the rules of `fields`.
4. For a table, `choosing` settles which columns hold the counts and frequencies, and `tabulating` checks them.
"""
