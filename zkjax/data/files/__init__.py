"""The file reader: from bytes to a table of counts or a frame.

`reading.read` goes through these steps:

1. `formats` opens the file as a `Source`: typed columns, a matrix, or lines of fields, which `text` splits.
2. `layout` builds a `Sheet` of named columns, and counts every line that it sets aside.
3. `sheet` turns a column into values or categories, by the rules of `fields` and `value_labels`.
4. For a table, `choosing` settles which columns hold the counts and frequencies, and `tabulating` checks them. For a
   regression, `variables` makes the frame.

A guess that changes the data is certain, or stands in the sheet's notes, or is an error that names a flag.
"""
