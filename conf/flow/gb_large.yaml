# A linear, random, incompressible flow of geostrophically balanced modes up to wavenumber 5.
_target_: lagtorch.flows.presets.balanced_flow
dt: 0.002
duration: 400
tracer_noise: 0.25
max_wavenumber: 5
damping: 0.3  # d = damping + viscosity |k|^2
viscosity: 0.05
energy: 1.0  # E = energy |k| up to the peak, and falls like |k|^-slope beyond
peak: 2.0
slope: 3.0
