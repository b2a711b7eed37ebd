"""A small convolutional network that estimates two-layer turbulence from the latest fixes.

python examples/network.py  # train it, and write network.pt
lagtorch --config-dir examples +experiment=qg filters=[network,lsm_climate]
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

import lagtorch

SIDE = 32  # grid points a side
HISTORY = 4  # how many fixes of each tracer the network sees
WIDTH = 24


def to_images(places: Tensor, velocities: Tensor, present: Tensor) -> Tensor:
    """Spread each tracer's u and v `[..., L, 2]`, and its presence, over the nearest grid points: `[..., 3, y, x]`."""
    offsets = places[..., None] * (SIDE / math.tau) - torch.arange(SIDE, device=places.device)
    distances = ((offsets + SIDE / 2) % SIDE - SIDE / 2).abs()
    along_x, along_y = (1 - distances).clamp(min=0).unbind(-2)
    values = torch.cat([velocities, present[..., None]], -1)
    return torch.einsum("...lc,...ly,...lx->...cyx", values, along_y, along_x)


class Network(nn.Module):
    """Turns the images of the latest fixes `[B, HISTORY, 3, y, x]` into both layers' streamfunction `[B, 2, y, x]`."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(3 * HISTORY, WIDTH, 5, padding=2, padding_mode="circular")
        self.blocks = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, 3, padding=gap, dilation=gap, padding_mode="circular") for gap in (1, 2, 4, 2, 1)
        )
        self.last = nn.Conv2d(WIDTH, 2, 1)
        self.background = nn.Parameter(torch.zeros(2, SIDE, SIDE))  # the topography holds some of the flow in place
        self.register_buffer("error_variance", torch.ones(size))

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.first(images.flatten(1, 2))
        for block in self.blocks:
            hidden = hidden + block(nn.functional.gelu(hidden))
        return self.last(hidden) + self.background


class State(NamedTuple):
    images: Tensor  # [B, HISTORY, 3, y, x], the oldest first


class NetworkFilter(lagtorch.Filter):
    """The plug-in. It keeps the images of the latest fixes, and runs the network when an estimate is wanted."""

    knows = "equations"  # it was trained on their solutions
    learns = False
    full_covariance = False

    def __init__(self, weights: str = "network.pt") -> None:
        saved = torch.load(weights)
        self.network = Network(len(saved["error_variance"]))
        self.network.load_state_dict(saved)

    def init(self, context: lagtorch.Context) -> State:
        self.flow = context.flow
        return State(context.zeros(HISTORY, 3, SIDE, SIDE))

    def step(self, state: State, observation: lagtorch.Observation) -> State:
        if not observation.mask.any():  # most of the model's steps have no fix
            return state
        velocities = observation.displacement / observation.dt
        newest = to_images(observation.positions, velocities, observation.mask.to(velocities))
        return State(torch.cat([state.images[:, 1:], newest[:, None]], 1))

    def estimate(self, state: State) -> lagtorch.Estimate:
        mean = self.flow.from_streamfunction(self.network(state.images))
        return lagtorch.Estimate(mean, variance=self.network.error_variance.expand_as(mean))


def make_pairs(twin: lagtorch.Twin) -> tuple[Tensor, Tensor]:
    """Pair each true state that the twin keeps with the images of the fixes before it."""
    tracks = twin.tracks
    rows = torch.from_numpy(tracks.steps_at(twin.times))
    has_history = rows >= HISTORY
    fixes = tracks.positions[:, rows[has_history, None] + torch.arange(-HISTORY, 1)].flatten(0, 1).float()
    moves = fixes.diff(dim=1)
    images = to_images(fixes[:, :-1] + moves / 2, moves / tracks.dt, torch.ones(moves.shape[:-1]))
    return images, twin.states[:, has_history].flatten(0, 1).float()


def train(flow: lagtorch.Flow, tracers: int = 128, duration: float = 80, updates: int = 1000) -> Network:
    """Fit the network on one tuning seed, and measure its error on another. The scored seeds are never seen."""
    images, states = make_pairs(lagtorch.simulate(flow, tracers, seed=1000, duration=duration))
    torch.manual_seed(0)
    network = Network(flow.basis.size)
    optimiser = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates, pct_start=0.1)
    for batch in torch.randint(len(states), (updates, 8)):
        # A state's squares add up to its kinetic energy, so this is the squared error of the velocity.
        loss = (flow.from_streamfunction(network(images[batch])) - states[batch]).square().sum(1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    images, states = make_pairs(lagtorch.simulate(flow, tracers, seed=1001, duration=max(duration / 8, 4)))
    with torch.no_grad():
        network.error_variance = (flow.from_streamfunction(network(images)) - states).square().mean(0)
    return network


if __name__ == "__main__":
    torch.save(train(lagtorch.make_flow("qg")).state_dict(), "network.pt")
    print("Wrote network.pt.")
