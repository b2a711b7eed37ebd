"""Problems and filters that train in a moment."""

import torch
from torch import nn

import lagtorch
from tests.experiments.recorded_scores import TINY_TURBULENCE

TURBULENT = {"tracers": 4, "dt": 0.02, "duration": 3.4, "fix_interval": 0.2}
LINEAR = {"tracers": 6, "dt": 0.1, "duration": 6}


def tiny_turbulence(**options):
    return lagtorch.make_flow("qg", **TINY_TURBULENCE | options)


def linear_flow():
    return lagtorch.make_flow("gb", max_wavenumber=1)


class Gain(nn.Module, lagtorch.Filter):
    """Nudges its state, and then lets it fade. It starts with a gain that is far too small."""

    knows = "modes"
    full_covariance = False

    def __init__(self, weights=None):
        super().__init__()
        self.log_gain = nn.Parameter(torch.tensor(-5.0))
        if weights is not None:
            lagtorch.load_weights(self, weights)

    def init(self, context):
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        velocity = (observation.matrix @ state.mean[..., None])[..., 0]
        innovation = observation.displacement.flatten(1) - observation.dt * velocity
        mean = state.mean + self.log_gain.exp() * (innovation[:, None] @ observation.matrix)[:, 0]
        return lagtorch.Estimate(mean * (1 - 0.3 * observation.dt))
