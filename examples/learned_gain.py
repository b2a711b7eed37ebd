"""Train a filter's gain by autograd, from tracks alone, and score it beside the exact filter.

python examples/learned_gain.py
"""

from typing import NamedTuple

import torch

import lagtorch


class State(NamedTuple):
    mean: torch.Tensor
    log_likelihood: torch.Tensor  # up to a constant, and taking the forecast as certain


class LearnedGain:
    """A gain for each coefficient and one damping, kept as logarithms so that they stay positive."""

    knows = "modes"

    def __init__(self, size: int) -> None:
        self.log_gain = torch.full((size,), -6.5, requires_grad=True)
        self.log_damping = torch.zeros((), requires_grad=True)

    def init(self, context: lagtorch.Context) -> State:
        self.gain, self.damping = (value.exp().to(context.zeros()) for value in (self.log_gain, self.log_damping))
        return State(context.zeros(context.basis.size), context.zeros())

    def step(self, state: State, observation: lagtorch.Observation) -> State:
        rows, values = observation.whitened()
        innovation = values - (rows @ state.mean[..., None])[..., 0]
        mean = state.mean + self.gain * (innovation[:, None] @ rows)[:, 0]
        return State(
            mean * torch.exp(-self.damping * observation.dt), state.log_likelihood - innovation.square().sum(1) / 2
        )


def main() -> None:
    flow, protocol = lagtorch.make_flow("gb", max_wavenumber=2), {"tracers": 12, "dt": 0.01}
    tracks = lagtorch.simulate(flow, seed=1000, seeds=16, duration=5, **protocol).tracks  # not the scored seeds
    trained, untrained = LearnedGain(flow.basis.size), LearnedGain(flow.basis.size)
    optimiser = torch.optim.Adam([trained.log_gain, trained.log_damping], lr=0.15)
    for _ in range(15):
        optimiser.zero_grad()
        loss = -lagtorch.run_filter(trained, tracks, flow, at=5).log_likelihood.mean()
        loss.backward()
        optimiser.step()
    filters = {"untrained": untrained, "trained": trained, "exact": "exact"}
    table = lagtorch.run_benchmark(flow, filters, duration=40, **protocol)
    print(table.groupby("filter").rmse.mean().round(3).to_string(header=False))


if __name__ == "__main__":
    main()
