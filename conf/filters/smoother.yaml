# The exact smoother with a linear flow's true parameters. It uses future tracks, so it gets no rank.
smoother:
  _target_: lagtorch.filters.linear.smoother.Smoother
