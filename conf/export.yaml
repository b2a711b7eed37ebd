# Write a twin experiment's tracks.csv and truth.nc
flow: null  # such as regime2
out: null  # the folder to write to
tracers: 6
seed: 0
duration: null  # by default the flow's, like dt, tracer_noise, fix_interval and fix_error
dt: null
tracer_noise: null
flow_options: {}
fix_interval: null  # the time between a tracer's fixes, a multiple of dt
fix_error: null  # the standard deviation of each coordinate of a fix
fix_loss: 0  # the chance that a fix is lost; it then has no row
lifetime: null  # the mean life of a tracer, after which one with a new id is released; by default for ever
release: uniform  # or cluster, line, or a table of x and y
every: 1  # write only every such time of the fixes
wrap: false  # fold the positions into the square

# Or score an estimate of one
truth: null  # the truth.nc
estimate: null  # NetCDF, Zarr or CSV with u and v, and perhaps u_std and v_std, over time, y and x
