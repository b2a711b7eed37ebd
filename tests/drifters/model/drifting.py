"""Tracks in flows that are known in closed form."""

import numpy as np
import pandas as pd
import torch

from lagtorch.drifters.model.learned.bands import BandModel, StepPairs
from lagtorch.drifters.model.steps import DrifterSteps


def eddies(x, y, time):
    """A travelling pattern of eddies on a steady current; it has no divergence."""
    phase = x - 0.3 * time
    return 0.4 + np.sin(phase) * np.cos(y), -np.cos(phase) * np.sin(y)


def drift(tracers=24, fixes=14, interval=0.25, noise=0.02, seed=0):
    """Tracks in `eddies`, as a table with plain numbers."""
    random = np.random.default_rng(seed)
    position, rows, dt = random.uniform(0, 4, (2, tracers)), [], interval / 20
    for fix in range(fixes):
        ids = [f"d{number:03}" for number in range(tracers)]
        rows.append(pd.DataFrame({"id": ids, "time": fix * interval, "x": position[0], "y": position[1]}))
        for time in fix * interval + dt * np.arange(20):
            middle = position + dt / 2 * np.array(eddies(*position, time))
            position = position + dt * np.array(eddies(*middle, time + dt / 2))
            position += noise * dt**0.5 * random.normal(size=position.shape)
    return pd.concat(rows, ignore_index=True)


def band_model(**changes):
    values = {
        "variance": [0.7, 0.4, 0.2],
        "length": [0.6, 2.0, 1.3],
        "time_scale": [1.5, 6.0, 3.0],
        "divergent_share": [0.1, 0.8, 0.5],
        "frequency": [-1.1],
        "smoothing": 0.4,
        "tracer_noise": 0.1,
        "position_error": 0.02,
        "slip": 0.05,
        "slip_time": 2.0,
    }
    return BandModel(**{name: torch.tensor(value, dtype=torch.float64) for name, value in (values | changes).items()})


def dense_covariance(model, steps):
    every = np.arange(len(steps))
    return model.step_covariance(StepPairs.of(steps, every[:, None], every[None])).matrix()


def flow_covariance(model, first, second):
    return model.flow_covariance(torch.as_tensor(first)[:, None], torch.as_tensor(second)[None]).matrix()


def scattered_steps(tracks, count, seed=0):
    """Steps of uneven length at random places, with random velocities. Each track's steps follow each other."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.uniform(0.3, 0.7, (tracks, count + 1)), axis=1)
    position, velocity = random.uniform(0, 4, (tracks * count, 2)), random.normal(size=(tracks * count, 2))
    return DrifterSteps(
        np.repeat(np.arange(tracks), count), times[:, :-1].ravel(), times[:, 1:].ravel(), position, velocity
    )
