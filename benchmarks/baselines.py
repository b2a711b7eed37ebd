"""What lagtorch is timed against: plain NumPy loops of the same algorithms, and DAPPER.

Each takes one seed's tracks and yields its mean at the `steps` asked for.
"""

from collections.abc import Iterator

import numpy as np

from lagtorch import Basis, LinearModel, Tracks
from lagtorch.flows.topographic import TopographicModel
from lagtorch.kernels.topographic import PUSH, SIGMA


class Observer:
    def __init__(self, basis: Basis, tracers: int) -> None:
        self.wavenumbers, self.first = 1j * basis.wavenumbers.T, len(basis.mean_axes)
        self.vectors = 2 * basis.vectors.T.conj()
        self.matrix = np.zeros((tracers, 2, basis.size))
        for column, axis in enumerate(basis.mean_axes):
            self.matrix[:, axis, column] = 1

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        columns = np.multiply(np.exp(-positions @ self.wavenumbers)[:, None], self.vectors, order="C")
        self.matrix[..., self.first :] = columns.view(float)
        return self.matrix.reshape(-1, self.matrix.shape[-1])


class Topographic:
    """The model for an ensemble [members, n], in complex arithmetic."""

    def __init__(self, flow: TopographicModel) -> None:
        self.k = np.arange(1, flow.modes + 1)
        self.damping, self.sigma = flow.damping, flow.table[SIGMA]
        self.push = flow.table[PUSH, 1:].copy().view(complex)
        self.rate, self.sweep = -flow.damping + 1j * flow.beta / self.k, -1j * self.k
        self.drag = -2 * self.k**2 * self.push.conj()

    def drift(self, u: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column = u[:, None]
        return (psi @ self.drag).real - self.damping * u, (self.rate + self.sweep * column) * psi + self.push * column

    def runge_kutta(self, states: np.ndarray, dt: float) -> np.ndarray:
        u, psi = states[:, 0], np.ascontiguousarray(states[:, 1:]).view(complex)
        a1, b1 = self.drift(u, psi)
        a2, b2 = self.drift(u + dt / 2 * a1, psi + dt / 2 * b1)
        a3, b3 = self.drift(u + dt / 2 * a2, psi + dt / 2 * b2)
        a4, b4 = self.drift(u + dt * a3, psi + dt * b3)
        after = np.empty(states.shape)
        after[:, 0] = u + dt / 6 * (a1 + 2 * (a2 + a3) + a4)
        after[:, 1:] = (psi + dt / 6 * (b1 + 2 * (b2 + b3) + b4)).view(float)
        return after


def numpy_enkbf(flow: TopographicModel, tracks: Tracks, steps: list[int], members: int = 50) -> Iterator[np.ndarray]:
    positions, dt, rng = tracks.positions[0].numpy(), tracks.dt, np.random.default_rng(0)
    model, observe = Topographic(flow), Observer(flow.basis, tracks.tracers)
    moves = np.diff(positions, axis=0).reshape(tracks.steps, -1)
    floor, kick = tracks.noise**2 * np.eye(2 * tracks.tracers), model.sigma * np.sqrt(dt)
    states = 0.1 * rng.standard_normal((members, flow.basis.size))
    for start, stop in zip([0, *steps], steps, strict=False):
        for step in range(start, stop):
            matrix, mean = observe(positions[step]), states.mean(0)
            anomalies = states - mean
            cross = matrix @ (anomalies.T @ anomalies / (members - 1))
            gain = np.linalg.solve(floor + dt * cross @ matrix.T, cross)
            states = states + (moves[step] - (states + mean) @ matrix.T * (dt / 2)) @ gain
            states = model.runge_kutta(states, dt) + kick * rng.standard_normal(states.shape)
        yield states.mean(0)


def numpy_exact(model: LinearModel, tracks: Tracks, steps: list[int]) -> Iterator[np.ndarray]:
    positions, dt, observe = tracks.positions[0].numpy(), tracks.dt, Observer(model.basis, tracks.tracers)
    moves, floor = np.diff(positions, axis=0).reshape(tracks.steps, -1), tracks.noise**2 * np.eye(2 * tracks.tracers)
    first_mean, first_covariance = model.equilibrium()
    transition = model.transition(dt, first_mean)
    own, other, shift = transition.table[:3].numpy()
    partner, noise = transition.partner.numpy(), transition.covariance(0 * first_covariance).numpy()
    dense = np.diag(own) + np.diag(other)[:, partner]
    mean, covariance = first_mean.numpy(), first_covariance.numpy()
    size = len(mean)
    blocks = np.array([dense[i : i + 2, i : i + 2] for i in range(0, size - 1, 2)])

    def carry(matrix: np.ndarray) -> np.ndarray:
        """Dense products are faster for a small state, and 2x2 blocks for a large one."""
        return dense @ matrix if size < 64 or size % 2 else (blocks @ matrix.reshape(-1, 2, size)).reshape(size, size)

    for start, stop in zip([0, *steps], steps, strict=False):
        for step in range(start, stop):
            matrix = observe(positions[step])
            cross = matrix @ covariance
            gain = np.linalg.inv(floor + dt * cross @ matrix.T) @ cross
            mean = dense @ (mean + (moves[step] - dt * matrix @ mean) @ gain) + shift
            covariance = carry(carry(covariance - (dt * gain.T) @ cross).T) + noise
        yield mean


def dapper_enkbf(flow: TopographicModel, tracks: Tracks, truth: np.ndarray, members: int = 50) -> np.ndarray:
    """DAPPER's deterministic EnKF, the same update, with its default statistics: the mean at every step.

    Those statistics need the `truth` [N + 1, n]. DAPPER updates after it predicts, so its step k sees move k.
    """
    import dapper
    import dapper.mods as modelling
    from dapper.da_methods import EnKF
    from dapper.tools import progressbar

    progressbar.disable_progbar = True
    dapper.set_seed(3000)
    positions, dt, size = tracks.positions[0].numpy(), tracks.dt, flow.basis.size
    model, observe = Topographic(flow), Observer(flow.basis, tracks.tracers)
    velocities = np.diff(positions, axis=0).reshape(tracks.steps, -1)[1:] / dt
    error = modelling.GaussRV(C=tracks.noise**2 / dt, M=velocities.shape[1])

    def observation(index: int) -> object:
        matrix = observe(positions[index + 1]).T.copy()
        return modelling.Operator(M=velocities.shape[1], model=lambda states: states @ matrix, noise=error)

    problem = modelling.HiddenMarkovModel(
        {
            "M": size,
            "model": lambda states, t, dt: model.runge_kutta(states, dt),
            "noise": modelling.GaussRV(C=modelling.CovMat(model.sigma**2, "diag"), M=size),
        },
        {"time_dependent": observation},
        modelling.Chronology(dt=dt, dko=1, K=len(velocities), BurnIn=0),
        modelling.GaussRV(C=0.01, M=size),
    )
    experiment = EnKF("DEnKF", N=members)
    experiment.assimilate(problem, truth[:-1], velocities)
    # Its forecast at step k has seen the moves before k, as our estimate has.
    return np.concatenate([np.zeros((1, size)), experiment.stats.mu.f])
