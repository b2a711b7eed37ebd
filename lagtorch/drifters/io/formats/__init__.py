"""Step 1: each format of file becomes one table, with a row for each fix. Start at `tables.read_tables`."""
