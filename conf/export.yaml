# Write a twin experiment's tracks.csv and truth.nc
flow: null  # such as regime2
out: null  # the folder to write to
flow_options: {}
every: 1  # write only every such time of the fixes
wrap: false  # fold the positions into the square

# Or, with +experiment=NAME, write each of its seeds below out
compact: false  # write only what records= reads, rounded so that it is small

# Or score an estimate of one
truth: null  # the truth.nc
estimate: null  # NetCDF, Zarr or CSV with u and v, and perhaps u_std and v_std, over time, y and x
