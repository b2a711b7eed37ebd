"""The statistical model that turns real tracks into a velocity field."""
