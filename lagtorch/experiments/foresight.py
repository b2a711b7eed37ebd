"""Find out whether a filter's estimates depend on later tracks of the scored record, whatever it declares.

The filter is run a second time, on tracks that are altered after some time, the cut. Its estimate for the cut must not
change.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.filters.runner import Run
from lagtorch.parallel import silent
from lagtorch.tracers.tracks import Tracks

_CUT_SNAPSHOT = 4


def cut_step(scored: np.ndarray) -> int:
    """Choose the scored step after which the tracks are altered. An early one makes the second run short."""
    return scored[min(_CUT_SNAPSHOT, len(scored) - 2)]


def flatten(estimate: Estimate | Ensemble) -> Tensor:
    """Copy all the numbers of an estimate into one vector."""
    return torch.cat([tensor.flatten() for tensor in estimate.select(slice(None)) if tensor is not None])


def changes_with_later_tracks(filter: object, context: Context, times: np.ndarray, found: Tensor) -> bool:
    """Run a filter again with other tracks after the last of `times`, and compare its estimate at that time.

    Args:
        filter: The filter.
        context: That of the first run.
        times: All the times at which the first run was asked for an estimate, up to the cut.
        found: The first run's estimate at the cut, flattened.
    """
    altered = replace(context, tracks=_altered_after(context.tracks, times[-1]), report=silent)
    try:
        with repeatable_global_noise(context):
            again = {index: flatten(estimate) for index, estimate, _ in Run(filter, altered).snapshots(times)}
    except Exception:  # the first run got this far, so the later tracks are the cause
        return True
    tolerance = 1000 * torch.finfo(context.dtype).eps * float(found.nan_to_num(0, 0, 0).abs().max())
    return not torch.allclose(again[len(times) - 1], found, rtol=0, atol=tolerance, equal_nan=True)


def _altered_after(tracks: Tracks, time: float) -> Tracks:
    """The tracers turn round and slow down, which changes both the flow that they show and its statistics."""
    cut = int(tracks.steps_at([time])[0])
    positions = tracks.positions.clone()
    turning_point = positions[:, cut, None].nan_to_num()
    positions[:, cut + 1 :] = turning_point - 0.7 * (positions[:, cut + 1 :] - turning_point)
    return tracks.replace(positions=positions)


@contextmanager
def repeatable_global_noise(context: Context) -> Iterator[None]:
    """Seed the global generators for a while, so that a filter that draws from them gives the same result twice."""
    seed = int(context.streams.keys("global generators")[0]) % 2**32
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    devices = [context.device] if context.device.type == "cuda" else []
    with torch.random.fork_rng(devices):
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
