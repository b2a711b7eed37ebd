"""Stored results, and the leaderboards that are made from them.

`store` keeps one record for each filter and seed. `rows` averages records over seeds and `ranking` ranks the rows.
`leaderboards` writes them as CSV files, which `load` reads back. `display` prints them, and `compare` tests whether
they have become better or worse. `published` sets the published rows of a challenge beside a user's own.
"""
