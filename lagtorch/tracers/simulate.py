"""One seed's truth and the tracers that drift in it."""

import math

import numpy as np
from scipy.special import ndtr

from lagtorch.flows.flow import Flow
from lagtorch.flows.paths import keep_states, path_chunks
from lagtorch.kernels.noise import noise_buffer, normal
from lagtorch.kernels.truth import tracer_steps
from lagtorch.parallel import Progress
from lagtorch.streams import stream_key


def truth_key(seed: int) -> np.uint64:
    return stream_key(seed, "truth")


def simulate_seed(
    flow: Flow, seed: int, dt: float, tracer_noise: float, positions: np.ndarray, kept: np.ndarray, progress: Progress
) -> np.ndarray:
    """Fill `positions` [N + 1, L, 2] with unwrapped tracks, and return the flow's states at the steps `kept`."""
    steps, tracers = len(positions) - 1, positions.shape[1]
    positions[0] = math.tau * ndtr(normal(stream_key(seed, "release"), 0, 1, 2 * tracers).astype(float)).reshape(-1, 2)
    observer, noise, key = flow.basis.observer(tracers), noise_buffer(2 * tracers), stream_key(seed, "tracers")
    states = np.empty((len(kept), flow.basis.size))
    for start, chunk in path_chunks(flow, truth_key(seed), steps, dt):
        tracer_steps(positions, chunk, observer, start, dt, tracer_noise, noise, key)
        keep_states(states, kept, start, chunk)
        progress((start + len(chunk) - 1) / steps)
    return states
