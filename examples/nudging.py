"""A filter of your own: nudge the state toward the tracers' velocities, and let it fade in between.

python -m lagtorch --config-dir examples +experiment=gb 'filters=[exact,nudging]' duration=40
"""

import math

import lagtorch


class Nudging:
    knows = "modes"  # it uses the flow's basis, and not its equations

    def __init__(self, gain: float = 0.3, damping: float = 0.5) -> None:
        self.gain, self.damping = gain, damping

    def init(self, context: lagtorch.Context) -> lagtorch.Estimate:
        return lagtorch.Estimate(mean=context.zeros(context.basis.size))

    def step(self, state: lagtorch.Estimate, observation: lagtorch.Observation) -> lagtorch.Estimate:
        matrix, dt = observation.matrix, observation.dt  # [batch, 2 tracers, n]: from the state to the velocities
        innovation = observation.displacement.flatten(1) - dt * (matrix @ state.mean[..., None])[..., 0]
        mean = state.mean + self.gain * (innovation[:, None] @ matrix)[:, 0]
        return lagtorch.Estimate(mean * math.exp(-self.damping * dt))
