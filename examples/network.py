"""A small network that corrects one state of two-layer turbulence at each fix.

lagtorch train --config-dir examples +experiment=few_tracers filter=network out=results/network updates=600
lagtorch --config-dir examples +experiment=few_tracers filters=network filters.network.weights=results/network
"""

import torch
from torch import nn

import lagtorch


def convolution(inputs, outputs):
    return nn.Conv2d(inputs, outputs, 5, padding=2, padding_mode="circular")


class Network(nn.Module, lagtorch.Filter):
    knows = "equations"
    full_covariance = False

    def __init__(self, weights=None):
        super().__init__()
        self.layers = nn.Sequential(convolution(4, 16), nn.GELU(), convolution(16, 16), nn.GELU(), convolution(16, 2))
        nn.init.zeros_(self.layers[-1].weight)  # so that training starts from plain nudging
        if weights is not None:
            lagtorch.load_weights(self, weights)

    def init(self, context):
        self.flow = context.flow
        return lagtorch.Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        mean = state.mean
        if observation.mask.any():  # most of the model's steps have no fix
            basis = self.flow.basis
            matrix, observed = observation.whitened()
            misses = observed[:, None] - mean[:, None] @ matrix.mT
            pull = (misses @ matrix)[:, 0] / 5000  # the gradient of the misfit, as a state
            images = basis.to_grid(torch.stack([mean / 4, pull], 1)).view(-1, 4, *basis.grid_shape[1:])
            mean = mean + pull + basis.from_grid(self.layers(images).flatten(1))
        mean, _ = self.flow.carry(mean, mean.new_zeros(len(mean), 0, 2), observation.dt, steps=1)
        return lagtorch.Estimate(mean)
