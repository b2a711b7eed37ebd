"""Joining successive steps that say the same thing, so that a drifter that reports often does not crowd out others."""

from dataclasses import replace

import numpy as np
import torch

from lagtorch.drifters.model.learned.bands import BandModel
from lagtorch.drifters.model.steps import DrifterSteps

_OF_THE_NOISE = 0.25  # a variance is negligible below this share of a step's noise,
_OF_THE_FLOW = 3e-5  # plus this share of the flow's variance
_WORTHWHILE = 0.05  # the share of the steps that must go, for another round to be made


def merge_steps(model: BandModel, steps: DrifterSteps, enough: int) -> DrifterSteps:
    """Join pairs of successive steps, again and again, wherever the flow hardly changes over them.

    The joined step is the one that their outer fixes would have made, so it keeps all their averaging of noise.

    Args:
        model: It tells how much the mean of the flow at two steps differs from the flow at the joined step.
        steps: The steps, in the order of their tracks and times.
        enough: Merging ends when there are no more steps than this.

    Returns:
        The steps that are left, in the same order.
    """
    while len(steps) > enough:
        first = steps.followed()
        first = first[first % 2 == 0]
        before = steps.select(first)
        after = steps.select(first + 1)
        share = before.duration / (before.duration + after.duration)
        position = before.position + after.velocity * after.duration[:, None] / 2
        velocity = after.velocity + share[:, None] * (before.velocity - after.velocity)
        joined = replace(before, end=after.end, position=position, velocity=velocity)

        sites = torch.from_numpy(np.stack([before.sites, after.sites, joined.sites]))
        contrast = np.stack([share, 1 - share, -np.ones_like(share)])
        blocks = [model.component_covariance(block[:, None], block[None]) for block in sites.split(8192, dim=1)]
        difference = np.einsum("is,ijs,js->s", contrast, torch.cat(blocks, dim=-1).numpy(), contrast)
        negligible = _OF_THE_NOISE * model.noise_variance(sites[2, :, 3]) + _OF_THE_FLOW * model.variance.sum()
        is_joined = difference < negligible.numpy()
        if is_joined.sum() <= _WORTHWHILE * len(steps):
            break

        rows = first[is_joined]
        steps = steps.select(np.arange(len(steps)))  # a copy
        steps.end[rows] = joined.end[is_joined]
        steps.position[rows] = joined.position[is_joined]
        steps.velocity[rows] = joined.velocity[is_joined]
        steps = steps.select(np.delete(np.arange(len(steps)), rows + 1))
    return steps
