"""The base class of the ensemble Kalman filters, ours and yours."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np
from torch import Tensor

from lagtorch.errors import LagtorchError, require_count, require_flag, require_number, require_positive
from lagtorch.filters.base import Filter, Given
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.cycle import Cycle
from lagtorch.filters.ensemble.localisation import Localisation
from lagtorch.filters.ensemble.measurements import Measurements
from lagtorch.filters.estimates import Ensemble, Snapshot
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis


@dataclass(eq=False)
class EnsembleFilter(Filter[Tensor]):
    """An ensemble filter, of which a subclass writes only `analyse`.

    Between fixes each member is stepped by the flow's equations, and carries a noiseless copy of every tracer from
    that tracer's last fix. At a fix the members are inflated, `analyse` compares their displacements with the
    observed ones, and the result is relaxed. The members are the estimate.

    Args:
        members: The size of the ensemble, E.
        inflation: A factor of at least 1 on the anomalies before each analysis. "adaptive" estimates it from the
            innovations.
        relaxation: The share, from 0 to 1, of the spread lost in an analysis that is given back.
        radius: The distance at which the Gaspari-Cohn taper reaches zero. The square's side is 2 pi. With a radius,
            `analyse` works on grid values and gets tapers.
        rotation: Whether to mix the members at random after each analysis, keeping their mean and covariance.
        dt: The members' longest step. None takes the model's own.
        shear: Whether the observations' variance allows for the flow's shear, which stretches the tracers' noise.
        local_inflation: Whether to inflate only within the `radius` of the fixes, where the analysis takes it back.

    Attributes:
        analyses_tracers: Set this if `analyse` works on any kind of state, whatever the size of the last axis. When
            only some tracers have a fix, it is then also called on the places of the others, `[B, E, 2L]`. Otherwise
            those get the update of `denkf`.
    """

    members: int = 50
    inflation: float | str = 1.0
    relaxation: float = 0.0
    radius: float | None = None
    rotation: bool = False
    dt: float | None = None
    shear: bool = False
    _: KW_ONLY
    local_inflation: bool = False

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

    def __post_init__(self) -> None:
        super().__init__()  # a subclass may also be a torch module
        require_count("members", self.members, 2)
        _require_inflation(self.inflation)
        if not 0 <= require_number("relaxation", self.relaxation) <= 1:
            raise LagtorchError(f"relaxation is a share, so it must lie between 0 and 1, not {self.relaxation!r}.")
        if self.radius not in (None, math.inf):
            require_positive("radius", self.radius)
        require_flag("rotation", self.rotation)
        require_flag("shear", self.shear)
        require_flag("local_inflation", self.local_inflation)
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
        """Refuse a radius so short that most fixes would reach no point of the grid."""
        if self.radius is None or not isinstance(flow, Flow):
            return
        spacing = math.tau / self._sites_a_side(flow.for_filters().basis)
        if self.radius < spacing / 4:
            raise LagtorchError(
                f"with radius={self.radius:g}, most fixes would reach no point of its grid, whose spacing is "
                f"{spacing:.2g}. The radius is a length on a square of side 2 pi."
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
        for index, members in cycle.run(times):
            forecast = None if lead is None else cycle.look_ahead(members, times[index], lead).mean(1)
            yield Snapshot(index, Ensemble(members), forecast)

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
