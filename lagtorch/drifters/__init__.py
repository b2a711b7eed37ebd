"""From a user's tracks to a velocity field with error bars."""
