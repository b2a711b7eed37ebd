"""Path-wise, probabilistic and information scores."""
