# A constant gain and no covariance.
nudging:
  _target_: nudging.Nudging
  gain: 0.3
  damping: 0.5
