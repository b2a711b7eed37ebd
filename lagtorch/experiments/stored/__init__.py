"""What a results folder adds to a run: each result is labelled, stored, and reused for as long as it is current.

`plan` finds what has to be computed, `outdated` retires what no longer holds, and `record` runs and stores the rest.
`migrate` keeps what an earlier lagtorch stored, where it is still right.
The other modules find out what a result depends on: its labels, files, objects and code.
"""
