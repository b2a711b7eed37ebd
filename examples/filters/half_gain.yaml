# An ensemble filter that is written as its analysis alone.
half_gain:
  _target_: half_gain.HalfGain
  members: 50
  inflation: 1.0
  shear: true  # as the sparse experiment sets it for denkf
