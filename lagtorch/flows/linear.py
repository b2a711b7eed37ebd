"""The linear stochastic model (LSM)."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.errors import LagtorchError, require_positive
from lagtorch.flows.basis import Basis, Part
from lagtorch.flows.carry.inputs import is_transformed
from lagtorch.flows.options import FlowWithOptions
from lagtorch.flows.transition import Transition, dense, partners
from lagtorch.kernels.carry.small import SmallFlowKernel
from lagtorch.kernels.members import Dynamics
from lagtorch.kernels.observe import Layout

PARAMETERS = ("damping", "frequency", "forcing", "sigma", "mean_drift", "mean_forcing", "mean_sigma")
_AXES = dict(zip(PARAMETERS, (1, 1, 1, 1, 2, 1, 2), strict=True))  # of each parameter, for one model
_CACHED_STEPS = 64

Value = ArrayLike | Tensor


class Spectrum(NamedTuple):
    """How a named linear flow gets its modes' parameters from a few options, which `Flow.carry` can then vary."""

    formula: Callable[..., dict[str, Value]]
    options: dict[str, float]
    positive: tuple[str, ...]  # the options that must be above zero


class LinearModel(FlowWithOptions):
    """A linear stochastic model: every mode is an independent, damped and randomly forced oscillator.

    Each mode's coefficient z and the m components w of the mean flow follow

        dz = ((-damping + i frequency) z + forcing) dt + sigma (dW1 + i dW2) / sqrt 2
        dw = (mean_drift w + mean_forcing) dt + mean_sigma dW

    A number stands for all modes, or for a multiple of the identity. Parameters may have a leading batch axis and may
    require gradients. They are kept in double precision.

    Args:
        basis: The K modes and the mean flow.
        damping: Each mode's rate of decay, `[K]`, per unit time.
        sigma: The strength of its noise, `[K]`.
        frequency: How fast its phase turns, `[K]`, in radians per unit time.
        forcing: Its constant complex forcing, `[K]`.
        mean_drift: `[m, m]`, per unit time.
        mean_forcing: `[m]`.
        mean_sigma: `[m, m]`.
        parts: Parts of the motion that are also scored on their own.
    """

    _never_negative = ("damping", "viscosity", "sigma")

    def __init__(
        self,
        basis: Basis,
        damping: Value,
        sigma: Value,
        frequency: Value = 0.0,
        forcing: Value = 0.0,
        mean_drift: Value = -1.0,
        mean_forcing: Value = 0.0,
        mean_sigma: Value = 1.0,
        parts: Mapping[str, Part] | None = None,
    ) -> None:
        self.basis = basis
        self.parts = dict(parts or {})
        self.device = damping.device if isinstance(damping, Tensor) else torch.device("cpu")
        modes = len(basis.wavenumbers)
        means = len(basis.mean_axes)
        self.damping = self._vector("damping", damping, modes)
        self.sigma = self._vector("sigma", sigma, modes)
        self.frequency = self._vector("frequency", frequency, modes)
        self.forcing = self._vector("forcing", forcing, modes, torch.complex128)
        self.mean_forcing = self._vector("mean_forcing", mean_forcing, means)
        self.mean_drift = self._matrix("mean_drift", mean_drift, means)
        self.mean_sigma = self._matrix("mean_sigma", mean_sigma, means)
        values = self.parameters()
        self.batch_shape = torch.broadcast_shapes(*(values[name].shape[:-axes] for name, axes in _AXES.items()))
        for name, axes in _AXES.items():
            setattr(self, name, values[name].expand(*self.batch_shape, *values[name].shape[-axes:]))
        self._transitions: dict[tuple[float, torch.dtype, torch.device], Transition] = {}
        self._versions: list[int] = []
        self._spectrum: Spectrum | None = None
        self._options = PARAMETERS

    def _with(self, **options: object) -> Self:
        return self.replace(**options)  # type: ignore[arg-type, return-value]

    def _vector(self, name: str, value: Value, size: int, dtype: torch.dtype = torch.float64) -> Tensor:
        tensor = torch.as_tensor(value, dtype=dtype, device=self.device)
        if tensor.ndim and tensor.shape[-1] != size:
            raise LagtorchError(f"{name} must be a number or have {size} entries, not shape {tuple(tensor.shape)}.")
        return tensor.expand(*tensor.shape[:-1], size)

    def _matrix(self, name: str, value: Value, size: int) -> Tensor:
        tensor = torch.as_tensor(value, dtype=torch.float64, device=self.device)
        if tensor.ndim and tensor.shape[-2:] != (size, size):
            raise LagtorchError(f"{name} must be a number or {size} x {size}, not shape {tuple(tensor.shape)}.")
        return tensor if tensor.ndim else tensor * torch.eye(size, dtype=tensor.dtype, device=self.device)

    def __repr__(self) -> str:
        return f"LinearModel({self.basis}, batch_shape={tuple(self.batch_shape)})"

    def parameters(self) -> dict[str, Tensor]:
        """Give the seven parameters by name."""
        return {name: getattr(self, name) for name in PARAMETERS}

    def parameter_values(self) -> dict[str, Tensor]:
        """Give the options of a named flow, such as the `viscosity` of `gb`, or else the real parameters."""
        if self._spectrum is not None:
            return {name: torch.tensor(value, dtype=torch.float64) for name, value in self._spectrum.options.items()}
        first = (0,) * len(self.batch_shape)
        real = {name: value[first] for name, value in self.parameters().items() if name != "forcing"}
        return {name: value for name, value in real.items() if value.numel()} | super().parameter_values()

    def _check_parameter(self, name: str, lowest: float) -> None:
        super()._check_parameter(name, lowest)
        if name in (("damping",) if self._spectrum is None else self._spectrum.positive):
            require_positive(name, lowest)

    def _with_parameters(self, values: Mapping[str, Tensor]) -> Self:
        given: Mapping[str, Value] = values
        if self._spectrum is not None:
            given = self._spectrum_with(self._spectrum, values)
        changed = copy.copy(self)
        own = {name: value for name, value in given.items() if name in PARAMETERS}
        vars(changed).update(given | vars(self.replace(**own)))  # type: ignore[operator]
        return changed

    def _spectrum_with(self, spectrum: Spectrum, values: Mapping[str, Tensor]) -> dict[str, Value]:
        """Compute the modes' parameters of a named flow from each state's own options."""
        usual = spectrum.formula(**spectrum.options)
        if not all(torch.equal(torch.as_tensor(value), getattr(self, name)) for name, value in usual.items()):
            raise LagtorchError("This flow's modes were changed in place, so its options no longer describe it.")
        for_each_state = {name: value.to(self.damping)[..., None] for name, value in values.items()}
        modes = spectrum.formula(**spectrum.options | for_each_state)
        if not is_transformed() and (torch.as_tensor(modes["damping"]) <= 0).any():
            raise LagtorchError("damping + viscosity must be positive.")
        return modes

    def _carry_kernel(self) -> SmallFlowKernel | None:
        return self.basis._carry_kernels[True] if self.has_kernel else None

    def _coefficients(self, dt: float, dtype: torch.dtype) -> Tensor:
        return self.transition(dt, torch.empty(0, dtype=dtype, device="cpu")).table

    def replace(self, **parameters: Value) -> "LinearModel":
        """Make a model with other values of some parameters."""
        model = LinearModel(self.basis, **(self.parameters() | parameters), parts=self.parts)
        model.protocol = self.protocol
        return model

    def select(self, index: int | slice) -> "LinearModel":
        """Take some of a batch of models. A single model stands for any of them."""
        if not self.batch_shape:
            return self
        return self.replace(**{name: value[index] for name, value in self.parameters().items()})

    def to(self, device: torch.device) -> "LinearModel":
        """Move the parameters to a device."""
        if device == self.device:
            return self
        return self.replace(**{name: value.to(device) for name, value in self.parameters().items()})

    def require_equilibrium(self) -> None:
        """Refuse parameters with no equilibrium, which is where truths and filters start."""
        if not all(value.isfinite().all() for value in self.parameters().values()):
            raise LagtorchError("A linear model's parameters must be finite.")
        if (self.damping <= 0).any() or (self.sigma <= 0).any():
            raise LagtorchError("A linear model needs positive damping and sigma for every mode.")
        if self.basis.mean_axes and (
            (torch.linalg.eigvals(self.mean_drift).real >= 0).any()
            or torch.linalg.cholesky_ex(self._mean_flow_equilibrium()[1]).info.any()
        ):
            raise LagtorchError("A linear model's mean flow must be damped, with noise that reaches each component.")

    @property
    def variance(self) -> Tensor:
        """Each mode's equilibrium E|z - mean|^2."""
        return self.sigma**2 / (2 * self.damping)

    @property
    def energy(self) -> Tensor:
        """Each mode's equilibrium energy, |r|^2 times its variance."""
        return self.variance * self.variance.new_tensor(self.basis.squared_speeds)

    def _mean_flow_equilibrium(self) -> tuple[Tensor, Tensor]:
        drift = self.mean_drift
        diffusion = self.mean_sigma @ self.mean_sigma.mT
        if len(self.basis.mean_axes) < 2:
            return -self.mean_forcing / drift.diagonal(0, -2, -1), -diffusion / (2 * drift)
        # For 2x2 matrices the inverse and the solution of Lyapunov's equation have closed forms.
        trace = (drift[..., 0, 0] + drift[..., 1, 1])[..., None, None]
        determinant = (drift[..., 0, 0] * drift[..., 1, 1] - drift[..., 0, 1] * drift[..., 1, 0])[..., None, None]
        adjugate = trace * torch.eye(2, dtype=drift.dtype, device=drift.device) - drift
        covariance = (determinant * diffusion + adjugate @ diffusion @ adjugate.mT) / (-2 * trace * determinant)
        return (-adjugate @ self.mean_forcing[..., None] / determinant)[..., 0], covariance

    def equilibrium_table(self) -> Tensor:
        """Give the table of an endless step, whose constant and noise are the equilibrium mean and covariance."""
        mean, covariance = self._mean_flow_equilibrium()
        centre = self.forcing / torch.complex(self.damping, -self.frequency)
        modes = (torch.zeros_like(centre), centre, self.variance / 2)
        return _table(modes, (torch.zeros_like(covariance), mean, covariance))

    def equilibrium(self) -> tuple[Tensor, Tensor]:
        """Compute the mean `[..., n]` and the covariance `[..., n, n]` that the model settles to."""
        _, _, mean, variance, other, _, _ = self.equilibrium_table().unbind(-2)
        return mean, dense(variance, other, partners(self.basis.size, self.device))

    def tables(self, lengths: Tensor) -> Tensor:
        """Compute the exact transitions over steps of these `lengths` `[S]`, as tables `[S, ..., 7, n]`."""
        dt = upload(lengths, self.damping.device, torch.float64).reshape(-1, *[1] * self.damping.ndim)
        rate = torch.complex(-self.damping, self.frequency)
        growth = torch.exp(rate * dt)
        modes = (growth, (growth - 1) / rate * self.forcing, -torch.expm1(-2 * self.damping * dt) * self.variance / 2)
        mean, covariance = self._mean_flow_equilibrium()
        exponent = (self.mean_drift * dt[..., None]).contiguous()
        matrix = torch.linalg.matrix_exp(exponent) if len(self.basis.mean_axes) == 2 else exponent.exp()
        shift = mean - (matrix @ mean[..., None])[..., 0]
        return _table(modes, (matrix, shift, covariance - matrix @ covariance @ matrix.mT))

    def transition(self, dt: float, like: Tensor) -> Transition:
        """Give the exact step of length `dt`, with the dtype and the device of `like`."""
        if not torch.compiler.is_compiling():
            self._forget_outdated_transitions()
        key = (dt, like.dtype, like.device)
        transition = self._transitions.get(key)
        if transition is None:
            table = self.tables(torch.tensor([dt], dtype=torch.float64))[0].to(like)
            transition = Transition(table, partners(self.basis.size, like.device))
            # A cached graph could be walked backward only once.
            if len(self._transitions) < _CACHED_STEPS and not self.requires_grad:
                self._transitions[key] = transition
        return transition

    def _forget_outdated_transitions(self) -> None:
        """A tensor counts its changes in place, such as `model.damping.mul_(2)`."""
        versions = [value._version for value in self.parameters().values() if not value.is_inference()]
        if versions != self._versions:
            self._versions = versions
            self._transitions = {}

    @property
    def linear_model(self) -> "LinearModel":
        """The model itself."""
        return self

    @property
    def requires_grad(self) -> bool:
        """Whether any parameter asks for a gradient."""
        return any(value.requires_grad for value in self.parameters().values())

    @property
    def has_kernel(self) -> bool:
        """Whether the kernels can step it. They cannot step a subclass, which may have a `step` of its own."""
        return type(self) is LinearModel

    def kernel_dynamics(self, lengths: np.ndarray, dtype: np.dtype) -> Dynamics:
        """Give the exact transitions for steps of these lengths, as the kernels take them."""
        layout = Layout(self.basis.size)
        tables = self.select(0).tables(torch.from_numpy(lengths)).numpy(force=True)
        return Dynamics(True, layout.used.stop, layout.pad(tables.astype(dtype)))

    def init(self, noise: Tensor) -> Tensor:
        """Turn standard normals `[..., n]` into a draw from the equilibrium `[..., n]`."""
        endless_step = Transition(self.equilibrium_table().to(noise), partners(self.basis.size, noise.device))
        return endless_step.mean(noise) + endless_step.noise(noise)

    def step(self, state: Tensor, dt: float, noise: Tensor) -> Tensor:
        """Step a state `[..., n]` by `dt` with the exact transition, given standard normals `[..., n]`."""
        transition = self.transition(dt, state)
        return transition.mean(state) + transition.noise(noise)


def _table(modes: tuple[Tensor, Tensor, Tensor], mean_flow: tuple[Tensor, Tensor, Tensor]) -> Tensor:
    """A transition's table from the (matrix, constant, noise covariance) of the modes and of the mean flow."""
    growth, constant, variance = modes
    zero = torch.zeros_like(variance)
    root = variance.sqrt()
    real = torch.stack([growth.real, -growth.imag, constant.real, variance, zero, root, zero], -2)
    imaginary = torch.stack([growth.real, growth.imag, constant.imag, variance, zero, root, zero], -2)
    table = torch.stack([real, imaginary], -1).flatten(-2)
    matrix, shift, covariance = mean_flow
    if not shift.shape[-1]:
        return table
    vectors = [*_entries(matrix), shift, *_entries(covariance), *_entries(torch.linalg.cholesky_ex(covariance).L)]
    return torch.cat([torch.stack(vectors, -2), table], -1)


def _entries(block: Tensor) -> tuple[Tensor, Tensor]:
    return block.diagonal(0, -2, -1), block.flip(-1).diagonal(0, -2, -1) * (block.shape[-1] - 1)
