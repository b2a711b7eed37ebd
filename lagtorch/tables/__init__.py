"""Text tables, read as people and spreadsheets save them.

`read.read_table` takes a file through four steps: `files` unpacks it and tells its format, `decode` finds its
encoding, `layout` finds its separator and header, and `read` gathers the rows into a `table.Table` of text. Cells
become numbers only on request, by the rules of `numbers`. `write` makes CSV files that read back the same.
"""
