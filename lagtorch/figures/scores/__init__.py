"""Figures of scores: one leaderboard, sweeps, the error over time, and calibration."""
