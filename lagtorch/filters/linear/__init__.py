"""The filters and the smoother of a linear stochastic model."""
