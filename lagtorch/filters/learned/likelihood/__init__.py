"""The linear stochastic model that makes the tracks most likely."""
