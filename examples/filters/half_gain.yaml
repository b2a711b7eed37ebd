# An ensemble filter that is written as its analysis alone.
half_gain:
  _target_: half_gain.HalfGain
  members: 50
  inflation: 1.0
  passes: 0  # above 0, the same ten lines are an iterative filter
  shear: true  # as the sparse experiment sets it for denkf
