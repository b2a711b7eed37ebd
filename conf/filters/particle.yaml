# A particle filter for the topographic model, close to the best that is possible.
particle:
  _target_: lagtorch.filters.nonlinear.particle.ParticleFilter
  particles: 200
  interval: 0.005  # time between the positions that it uses
