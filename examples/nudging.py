"""A filter of your own: nudge the state toward the tracers' velocities, and let it fade in between.

lagtorch --config-dir examples +experiment=gb "filters=[exact,nudging]" duration=40
"""

import math

import lagtorch


class Nudging(lagtorch.Filter[lagtorch.Estimate]):
    knows = "modes"  # it uses the flow's basis, and not its equations

    def __init__(self, gain: float = 0.3, damping: float = 0.5) -> None:
        self.gain = gain
        self.damping = damping

    def init(self, context: lagtorch.Context) -> lagtorch.Estimate:
        return lagtorch.Estimate(mean=context.zeros(context.basis.size))

    def step(self, state: lagtorch.Estimate, observation: lagtorch.Observation) -> lagtorch.Estimate:
        matrix = observation.matrix  # [batch, 2 tracers, n]: from the state to the velocities
        velocity = (matrix @ state.mean[..., None])[..., 0]
        innovation = observation.displacement.flatten(1) - observation.dt * velocity
        mean = state.mean + self.gain * (innovation[:, None] @ matrix)[:, 0]
        return lagtorch.Estimate(mean * math.exp(-self.damping * observation.dt))
