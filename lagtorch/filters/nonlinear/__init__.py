"""The extended Kalman filter and the particle filter."""
