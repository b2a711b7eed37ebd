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
    r"""Join pairs of successive steps, again and again, wherever the flow hardly changes over them.

    The joined step is the one that their outer fixes would have made, so it keeps all their averaging of noise. With
    $f$ the flow at a step's site and $p$ the first step's share of the joined span, a pair is joined if the prior
    variance of $p f_1 + (1 - p) f_2 - f_\text{joined}$ is negligible.

    Args:
        model: The flow's prior and the tracers' noise.
        steps: The steps, in the order of their tracks and times.
        enough: Merging ends when there are no more steps than this.

    Returns:
        The steps that are left, in the same order.
    """
    while len(steps) > enough:
        first = steps.with_successor()
        first = first[first % 2 == 0]
        before = steps.select(first)
        after = steps.select(first + 1)
        share = before.span / (before.span + after.span)
        position = before.position + after.velocity * after.span[:, None] / 2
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

        replaced = first[is_joined]
        steps = steps.select(np.arange(len(steps)))  # a copy
        steps.end[replaced] = joined.end[is_joined]
        steps.position[replaced] = joined.position[is_joined]
        steps.velocity[replaced] = joined.velocity[is_joined]
        steps = steps.select(np.delete(np.arange(len(steps)), replaced + 1))
    return steps
