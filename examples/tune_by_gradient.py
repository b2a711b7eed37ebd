"""Tune the inflation and the radius of an ensemble filter by gradient, on the likelihood of the tracks alone.

python examples/tune_by_gradient.py
"""

import torch

import lagtorch

flow = lagtorch.make_flow("gb", energy=0.1)
observing = {"tracers": 16, "dt": 0.05, "fix_interval": 0.1}
training = lagtorch.simulate(flow, seed=1000, seeds=2, duration=5, **observing)
held_out = lagtorch.simulate(flow, seed=1002, seeds=2, duration=30, **observing)

# Logarithms keep the inflation above 1 and the radius above 0.
logarithms = torch.tensor([0.01, 8.0], dtype=torch.float64).log().requires_grad_()
optimiser = torch.optim.Adam([logarithms], lr=0.2, betas=(0.5, 0.8))


def run(twin):
    excess, radius = logarithms.exp()
    filter = lagtorch.make_filter("denkf", members=12, inflation=1 + excess, radius=radius)
    return lagtorch.run_filter(filter, twin.tracks, flow, at=twin.scored_times, seed=twin.seeds[0])


@torch.no_grad()
def report(name):
    excess, radius = logarithms.exp()
    rmse = lagtorch.score(run(held_out), held_out).rmse.mean()
    print(f"{name}: inflation {1 + excess:.3f}, radius {radius:.2f}, rmse on other seeds {rmse:.3f}")


report("first guess")
for _ in range(20):
    optimiser.zero_grad()
    loss = -run(training).log_likelihood[:, -1].mean()
    loss.backward()
    optimiser.step()
report("tuned")
