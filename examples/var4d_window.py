"""4D-Var for one window: find the first state whose tracers go where the fixes say.

python examples/var4d_window.py
"""

import torch

import lagtorch

flow = lagtorch.make_flow("qg")
twin = lagtorch.simulate(flow, tracers=256, seed=1000, duration=4)
fixes = twin.tracks.positions[0, 75:81]  # six times, from t = 3 to 3.2
variance = twin.tracks.noise**2 * 0.04 + 2 * twin.tracks.error**2

prior = lagtorch.run_filter(lagtorch.make_filter("lsm_climate", max_wavenumber=6), twin.tracks, flow, at=[3])
background, spread = prior.mean[0, 0], prior.variance[0, 0].sqrt()
controls = torch.zeros_like(background, requires_grad=True)  # in these variables the background's covariance is I
optimiser = torch.optim.LBFGS([controls], max_iter=100, line_search_fn="strong_wolfe")


def cost():
    optimiser.zero_grad()
    state = background + spread * controls
    total = controls.square().sum() / 2
    for start, end in zip(fixes, fixes[1:], strict=False):
        state, places = flow.carry(state, start, dt=0.005, steps=8)
        total = total + (places - end).square().sum() / (2 * variance)
    total.backward()
    return total


optimiser.step(cost)
truth = twin.states[0, torch.isclose(twin.times, torch.tensor(3.0).double())][0]
for name, state in {"background": background, "4D-Var": background + spread * controls}.items():
    print(f"{name}: relative error {(state - truth).norm() / truth.norm():.2f}")
