"""Reading and cleaning the track files that users have: tables, NetCDF and Zarr."""
