"""Keeps very precise tracks from spoiling a learned model.

Learning takes the flow to be constant over each of its intervals. That error is harmless while the tracers' noise
hides it. With precise tracks it stands out, and a fit then bends the model to explain it. So such tracks are learned
from with noise added, up to the level that hides it again. The filter itself still uses them as they are.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.learned.first_guess import velocity_statistics
from lagtorch.flows.basis import Basis
from lagtorch.streams import Streams
from lagtorch.tracers.steps import Schedule, Steps
from lagtorch.tracers.tracks import Tracks

_FLOOR = 0.4  # tuned on regime2, where the scores hardly change from a quarter of this to four times it
_HIGHEST_FLOOR = 0.25  # the paper's tracer noise, at which its methods are left as they are
_NEAR_ENOUGH = 0.9  # of the floor
_UNIFORM_FLOW = Basis([], [], mean_axes=(0, 1))


def _noise_floor(tracks: Tracks, interval: float) -> Tensor:
    """Compute the least tracer noise that each run is learned with, `[B]`.

    A velocity with the standard deviation s changes by about `s sqrt(interval)` within an interval, if it lasts about
    one time unit. A tracer measures it to `sigma_x / sqrt(interval)`. The two are alike for `sigma_x = s interval`.
    """
    _, mean_variance, eddy_variance, _ = velocity_statistics(_UNIFORM_FLOW, tracks)
    speed = ((mean_variance.sum(1) + eddy_variance) / 2).sqrt()
    return (_FLOOR * interval * speed).clamp(max=_HIGHEST_FLOOR)


def _blur(share: np.ndarray, streams: Streams, steps: Steps) -> Steps:
    """Add noise to every displacement, until what it had makes up the `share` `[B, 1, 1]` of its standard deviation."""
    draws = streams.by_step("learning/blur", steps.moves.shape[2:], steps.first, steps.stop).numpy().swapaxes(0, 1)
    own = steps.noise * np.sqrt(steps.lengths)[:, None] / np.where(steps.weights > 0, steps.weights, np.inf)
    added = own * np.sqrt(share**-2 - 1)
    return steps._replace(moves=steps.moves + added[..., None] * draws, weights=steps.weights * share)


def learning_schedule(context: Context, interval: float, longest_step: float = math.inf) -> Schedule:
    """Cut a record into the steps to learn from, with noise added if it is too precise.

    Args:
        context: Its `tracks` are the record, and its streams give the noise.
        interval: The time over which the method misses the flow's changes.
        longest_step: No step is longer than this.
    """
    tracks = context.tracks
    noise = math.sqrt(tracks.noise**2 + 2 * tracks.error**2 / tracks.fix_interval)
    share = noise / _noise_floor(tracks, max(interval, tracks.fix_interval))
    is_precise = share < _NEAR_ENOUGH
    schedule = Schedule(tracks, longest_step)
    if is_precise.any():
        streams = replace(context.streams, device=torch.device("cpu"), dtype=torch.float64)
        schedule.adjust(partial(_blur, share.where(is_precise, 1).numpy()[:, None, None], streams))
    return schedule
