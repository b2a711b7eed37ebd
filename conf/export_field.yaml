field: null  # the current: NetCDF or Zarr, as a file, a folder or a glob
out: null  # the folder to write to
variables: null  # such as [uo,vo]; by default they are found by name
depth: null  # in metres; by default the top level
region: null  # [west,east,south,north] that is scored, and that a pattern fills; by default the whole field

# The drifters. A span of time is written 30min, 6h or 1d.
release: uniform  # or cluster, or line, or a table of lon and lat, and perhaps time and id
tracers: 20  # how many a pattern has; a table has one for each row
start: null  # when they are released, unless the table says; by default the field's first time
duration: null  # from the first release; by default to the field's last time
fix_interval: null  # by default 6h, or a twentieth of a shorter record
fix_error: 0  # the standard deviation of each coordinate of a fix, in metres
fix_loss: 0  # the chance that a fix is lost
tracer_noise: 0  # each coordinate's random walk in metres per root second, which is sqrt(2 x diffusivity)
seed: 0
