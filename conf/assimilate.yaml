tracks: null  # a file, a folder or a glob: CSV, NetCDF, Zarr, Parquet, Excel, GPX or GeoJSON
out: null  # the folder to write to
points: null  # a table of times and places at which to evaluate the field
dry_run: false  # read, check, and write only tracks.csv and summary.json

# The estimate. A span of time is written 30min, 6h or 1d. A bare number is seconds if the tracks have dates.
estimate: smoother  # or filter, which uses the past only
grid: 64  # points a side
grid_type: plane  # or lonlat, for axes in longitude and latitude as Parcels and OpenDrift read them
time_step: null  # between the written fields; by default there are at most 500
holdout: 0.2  # share of the tracks kept out to measure skill; 0 skips this
seed: 0  # chooses those tracks, and a random filter's noise
max_gap: null  # no velocity is taken over a longer span; by default 3.5 usual intervals
min_step: null  # skip fixes to make steps this long; by default only where noise hides the motion
medium: sea_water  # or sea_ice, for the CF standard names
coast: true  # let the shore steer a learned flow; needs longitudes and latitudes, and the land extra
threads: auto

# An ocean model and the wind at 10 m: NetCDF or Zarr, as a file, a folder or a glob. Without a file, the columns
# background_u, background_v, wind_u and wind_v are used if the tracks have them; none ignores those.
background: null
background_variables: null  # such as [uo,vo]; by default they are found by name
background_depth: null  # in metres; by default the top level
wind: null
wind_variables: null

# Simulated tracks on the periodic square
flow: null  # such as regime2; by default a model is learned from the tracks
flow_options: {}
tracer_noise: null  # by default the flow's
fix_error: null  # the standard deviation of each coordinate of a fix; by default the flow's
filter: null  # by default exact on a linear flow, and otherwise lsm
filter_options: {}  # as in filter_options.members=100

# Which fixes to keep
region: null  # [west,east,south,north]
period: null  # [start,end]
max_speed: null  # m/s
clean: true  # drop stray fixes, wrong times, and time on deck or aground

# Whatever the file leaves open
columns:  # a name, a number from 1, or several joined by +
  id: null
  time: null
  x: null
  y: null
  flag: null  # a status or quality flag; none ignores all flags
good_flags: null  # the values of columns.flag to keep, such as [1,2]
sheet: null  # of a workbook; by default the one that holds tracks
join_files: null  # true or false: whether an id means the same drifter in every file
coordinates: null  # geographic or planar
length_unit: null  # such as km
time_unit: null  # such as hours, unix or 'days since 1950-01-01'
date_order: null  # dmy, mdy or ymd
time_format: null  # such as %d.%m.%Y
timezone: null  # such as Europe/Berlin; by default UTC
encoding: null
separator: null
decimal: null
