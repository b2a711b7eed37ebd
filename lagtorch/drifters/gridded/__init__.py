"""Velocity fields on a grid, as ocean and weather centres publish them.

`field.open_field` is the one reader. It finds the two components and their coordinates by their `names`, reads each
`component` window by window, and interpolates along its `axes`.
"""
