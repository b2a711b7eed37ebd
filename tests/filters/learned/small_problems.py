"""Small bases, tracks and contexts for the tests of the likelihood methods."""

import math

import numpy as np
import torch

from lagtorch.filters.context import Context
from lagtorch.flows.basis import Basis
from lagtorch.streams import Streams
from lagtorch.tracers.tracks import Tracks

MEAN_AXES = [(), (1,), (0, 1)]


def small_basis(mean_axes):
    wavenumbers = np.array([[1, 0], [0, 1], [1, -2]])
    return Basis(wavenumbers, 0.5j * wavenumbers[:, ::-1] * [-1, 1], mean_axes=mean_axes)


def ragged_tracks(steps=24, batch=1, even=True, midpoint=False):
    """Three wandering tracers, with one missing for a while and a time when all are."""
    generator = np.random.default_rng(0)
    lengths = np.full(steps, 0.02) if even else generator.uniform(0.01, 0.08, steps)
    moves = generator.normal(0.02, 0.05, (batch, steps + 1, 3, 2))
    positions = generator.uniform(0, math.tau, (batch, 1, 3, 2)) + moves.cumsum(1)
    positions[:, 3:6, 1] = positions[:, 11] = np.nan
    return Tracks(np.append(0, lengths.cumsum()), positions % math.tau, midpoint=midpoint)


def context_for(tracks, backend="torch", basis=None, device="cpu"):
    return Context(
        tracks, Streams.for_seeds(list(range(tracks.batch)), torch.device(device), torch.float64), backend, _basis=basis
    )
