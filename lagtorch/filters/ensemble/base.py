"""The base class of the ensemble Kalman filters, ours and yours."""

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from torch import Tensor, nn

from lagtorch.errors import LagtorchError, require_count, require_flag, require_number, require_positive
from lagtorch.filters.base import Filter, Given
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.cycle import Cycle
from lagtorch.filters.ensemble.learning import told_values
from lagtorch.filters.ensemble.localisation import Localisation
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.estimates import Snapshot
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.options import plain_number

_TUNABLE = ("inflation", "radius")  # the options that gradients may reach


@dataclass(eq=False)
class EnsembleFilter(Filter[Tensor]):
    """An ensemble filter, of which a subclass writes only `analyse`.

    Between fixes each member is stepped by the flow's equations, and carries a noiseless copy of every tracer from
    that tracer's last fix. At a fix the members are inflated, `analyse` compares their displacements with the
    observed ones, and the result is relaxed. The members are the estimate.

    Args:
        members: The size of the ensemble, E.
        inflation: A factor of at least 1 on the anomalies before each analysis. "adaptive" estimates it from the
            innovations. Like `radius`, it may be a tensor that gradients are to reach.
        relaxation: The share, from 0 to 1, of the spread lost in an analysis that is given back.
        radius: The distance at which the Gaspari-Cohn taper reaches zero. The square's side is 2 pi. With a radius,
            `analyse` works on grid values and gets tapers.
        rotation: Whether to mix the members at random after each analysis, keeping their mean and covariance.
        dt: The members' longest step. None takes the model's own.
        shear: Whether the observations' variance allows for the flow's shear, which stretches the tracers' noise.
        local_inflation: Whether to inflate only within the `radius` of the fixes, where the analysis takes it back.
        passes: How often to correct an interval's start and its noises, and forecast it again. 0 corrects its end.
            `analyse` then gets all those causes along its last axis, so it must not depend on that axis's size.
        window: How many intervals a pass goes back.
        shared_error: Whether to allow for the error of a fix, which the displacements before and after it share.
        learn: Options of the flow that each member has its own value of, as in `["drag", "beta"]`.
        learn_spread: Their first spread, as a share of the value that the filter is told.

    Attributes:
        analyses_tracers: Set this if `analyse` works on any kind of state, whatever the size of the last axis. When
            only some tracers have a fix, it is then also called on the places of the others, `[B, E, 2L]`. Otherwise
            those get the update of `denkf`.
    """

    members: int = 50
    inflation: float | str | Tensor = 1.0
    relaxation: float = 0.0
    radius: float | Tensor | None = None
    rotation: bool = False
    dt: float | None = None
    shear: bool = False
    _: KW_ONLY
    local_inflation: bool = False
    passes: int = 0
    window: int = 1
    shared_error: bool = False
    learn: Sequence[str] | None = None
    learn_spread: float = 0.25

    knows = "equations"
    learns = False
    full_covariance = False
    analyses_tracers = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        ignored = sorted(vars(cls).keys() & inspect.signature(cls).parameters.keys())
        if ignored and "__init__" not in vars(cls):
            raise LagtorchError(
                f"{cls.__name__} sets {ignored[0]} in its class, where the option's default would replace it. Give it "
                f"in the filter's YAML file, or as {cls.__name__}({ignored[0]}=...)."
            )

    def __setattr__(self, name: str, value: object) -> None:
        if name not in _TUNABLE:
            super().__setattr__(name, value)
            return
        # A torch module would refuse a parameter that comes before its `__init__`, or that has a default in the class.
        object.__setattr__(self, name, value)
        weights = vars(self).get("_parameters", {})
        weights.pop(name, None)
        if isinstance(value, nn.Parameter):
            weights[name] = value

    def __post_init__(self) -> None:
        super().__init__()  # a subclass may also be a torch module
        for name in _TUNABLE:  # which can list them among its parameters only now
            setattr(self, name, getattr(self, name))
        require_count("members", self.members, 2)
        _require_inflation(self.inflation if isinstance(self.inflation, str) else plain_number(self.inflation))
        if not 0 <= require_number("relaxation", self.relaxation) <= 1:
            raise LagtorchError(f"relaxation is a share, so it must lie between 0 and 1, not {self.relaxation!r}.")
        if self.radius is not None and plain_number(self.radius) != math.inf:
            require_positive("radius", plain_number(self.radius))
        for name in ("rotation", "shear", "local_inflation", "shared_error"):
            require_flag(name, getattr(self, name))
        require_count("passes", self.passes, 0)
        require_count("window", self.window)
        if self.window > 1 and not self.passes:
            raise LagtorchError(f"window={self.window} says how far a pass goes back, so it needs passes=1 or more.")
        self.learn = _names_to_learn(self.learn)
        require_positive("learn_spread", self.learn_spread)
        if self.dt is not None:
            require_positive("dt", self.dt)

    def analyse(self, ensemble: Tensor, measurements: Measurements) -> Tensor:
        """Update the members on one time's observations. This is the method to write. It does not inflate.

        Args:
            ensemble: The forecast, `[B, E, n]`, for B runs of E members. The last axis holds the flow's coefficients,
                or its values on a grid if there is a `radius`.
            measurements: The observations, and each member's prediction of them.

        Returns:
            The analysed members, shaped like `ensemble`.
        """
        raise LagtorchError(f"{type(self).__name__} lacks the method analyse(self, ensemble, measurements).")

    def check(self, flow: Given) -> None:
        """Refuse to learn an option that the flow lacks, and a radius so short that most fixes would reach no point."""
        if not isinstance(flow, Flow):
            return
        told_values(flow.for_filters(), self.learn or ())
        if self.radius is None:
            return
        spacing = math.tau / self._sites_a_side(flow.for_filters().basis)
        if plain_number(self.radius) < spacing / 4:
            raise LagtorchError(
                f"with radius={plain_number(self.radius):g}, most fixes would reach no point of its grid, whose "
                f"spacing is {spacing:.2g}. The radius is a length on a square of side 2 pi."
            )

    def check_record(self, intervals: int) -> None:
        """Refuse a window that is longer than the record."""
        if self.window > intervals:
            raise LagtorchError(
                f"window={self.window} is longer than the record's {intervals} interval(s) between fixes."
            )

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count a few dozen ensembles, and the matrices among the observations, the state and the members."""
        ensembles = 30 * self.members * (size + 2 * tracers)
        tapers = 0 if self.radius is None else 8 * tracers * (size + 2 * tracers)
        systems = 8 * min(self.members, 2 * tracers) ** 2
        rotations = 6 * self.members**2 if self.rotation else 0
        return ensembles + tapers + systems + rotations

    def has_kernel(self, flow: Given) -> bool:
        """Say whether the forecast can run in the fused kernel. `analyse` runs in torch on every back end."""
        return isinstance(flow, Flow) and flow.has_fused_carry

    def fuses_batches(self, flow: Given) -> bool:
        """Say yes if the kernel steps all runs by the same equations. A small analysis costs no more for several."""
        if not isinstance(flow, Flow) or not flow.has_kernel:
            return False
        return flow.linear_model is None or flow.linear_model.batch_shape.numel() == 1

    def estimates(self, context: Context, times: np.ndarray, lead: float | None = None) -> Iterator[Snapshot]:
        """Cycle through the fixes, and yield the members at each of the `times`."""
        cycle = self._cycle(context)
        for index, copies in cycle.run(times):
            forecast = None if lead is None else cycle.look_ahead(copies, times[index], lead).members.mean(1)
            yield Snapshot(index, cycle.estimate(copies), forecast)
            if context.cuts_gradients_after(index):
                cycle.cut_gradients()

    def _cycle(self, context: Context) -> Cycle:
        return Cycle(self, context)

    def _sites_a_side(self, basis: Basis) -> int:
        """Count the places along an axis at which a localised analysis is made."""
        return basis.grid_shape[-1]

    def _localisation(self, basis: Basis, like: Tensor) -> Localisation | None:
        if self.radius is None:
            return None
        return Localisation(basis.grid_shape, self.radius, self._sites_a_side(basis), like)


def _require_inflation(inflation: float | str) -> None:
    if inflation == "adaptive":
        return
    if isinstance(inflation, str):
        raise LagtorchError(f"inflation must be a number or adaptive, not {inflation!r}.")
    if require_number("inflation", inflation) < 1:
        hint = f" For {inflation:.0%} more spread, use {1 + inflation:g}." if 0 <= inflation < 0.5 else ""
        raise LagtorchError(f"inflation is a factor on the spread, so it must be at least 1, not {inflation!r}.{hint}")


def _names_to_learn(learn: object) -> list[str] | None:
    names = [learn] if isinstance(learn, str) else learn
    if names is None:
        return None
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise LagtorchError(f"learn must be a list of the flow's options, as in learn=[drag,beta], not {learn!r}.")
    if len(set(names)) < len(names):
        raise LagtorchError(f"learn names an option twice: {list(names)}.")
    return list(names)
