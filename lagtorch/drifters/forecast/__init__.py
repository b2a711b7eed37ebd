"""Where things drift in a fitted flow. docs/drift.md is the manual.

`draws` makes joint draws of the flow, `lattice` interpolates them, and `members` carries drifters through them. `areas`
sums the members up, `skill` scores the method on the user's own record, and `result` and `report` write it all down.
"""
