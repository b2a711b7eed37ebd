estimates: null  # the folder with seed0.nc and so on
name: null  # of the row

# What you say of your method
knows: null  # nothing, modes or equations
causal: true  # false if an estimate uses later fixes, as a smoother's does. The row then gets no rank
looks_ahead: false  # true if a causal method learns its parameters from the whole scored record
model_runs: null  # single states stepped while filtering, over the steps of the record. 40 members are 40
seconds: null  # the time for one seed
trained_on: null  # a few words on what its weights were trained on
