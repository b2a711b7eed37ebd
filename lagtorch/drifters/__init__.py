"""Real tracks: `io` reads them, `model` estimates the flow that carried them, and `report` draws it.

`assimilate.assimilate_tracks` is the entry point, and docs/drifters.md the manual.
"""
