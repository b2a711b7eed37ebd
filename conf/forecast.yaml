fit: null  # the folder that lagtorch assimilate wrote
out: null  # the folder to write to
start: null  # a table of time, lon, lat and perhaps id; by default the last fix of each track
lead: 72h  # or -72h, to go backwards. A plain number if the tracks' times have no unit
every: null  # between the written times; by default 6h, or a twelfth of the lead if times have no unit
members: 100  # for each start
seed: 0
shore: true  # members stop at the shore; needs longitudes and latitudes, and the land extra
cuts: 4  # earlier times from which the report scores the forecast; 0 skips this
threads: auto

# If the fit has them: files that reach into the forecast's time. By default the fit's own; none goes without
background: null
background_variables: null
background_depth: null
wind: null
wind_variables: null

# Whatever the table of starts leaves open. By default it is read as the tracks were
columns:
  id: null
  time: null
  x: null
  y: null
length_unit: null
time_unit: null
date_order: null
time_format: null
timezone: null
encoding: null
separator: null
decimal: null
