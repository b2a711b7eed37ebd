"""What the filters of a linear stochastic model share."""

from functools import cached_property

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import Filter, Given
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import KernelArrays
from lagtorch.flows.base import Flow
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.kernels.linear import NOISE, SHIFT
from lagtorch.tracers.steps import Schedule


def equilibrium_of(model: LinearModel, context: Context) -> Estimate:
    """Give a model's equilibrium for each run, with no n x n matrix where the covariance is diagonal."""
    if len(model.basis.mean_axes) == 2:
        mean, covariance = model.equilibrium()
        return Estimate(context.batched(mean, 1), context.batched(covariance, 2))
    table = context.batched(model.equilibrium_table(), 2)
    return Estimate(table[:, SHIFT], variance=table[:, NOISE])


class LinearFilter(Filter[Estimate]):
    """A filter whose forecast model is a `LinearModel`: the flow's own, unless a subclass chooses another."""

    knows = "equations"
    learns = False
    basis: Basis
    equilibrium: Estimate

    def check(self, flow: Given) -> None:
        """Refuse a flow that is not linear."""
        if not isinstance(flow, Flow) or flow.linear_model is None:
            raise LagtorchError("it needs a linear flow, and this one is not. Use lsm, which learns a linear model.")

    def has_kernel(self, flow: Given) -> bool:
        """Use the kernel unless gradients are wanted."""
        return not (isinstance(flow, Flow) and flow.requires_grad)

    def schedule(self, context: Context) -> Schedule:
        """Step from fix to fix, since the transition is exact over any length of time."""
        return Schedule(context.tracks)

    def choose_model(self, context: Context) -> LinearModel:
        """Give the forecast model, or a batch with one for each run. A subclass may learn it here."""
        assert context.flow.linear_model is not None
        return context.flow.linear_model

    def bind(self, context: Context) -> None:
        """Choose the model, and set what follows from it: `model`, `basis` and `equilibrium`."""
        self.context = context
        self.model = self.choose_model(context).to(context.device)
        self.basis = self.model.basis
        self.equilibrium = equilibrium_of(self.model, context)

    def _first_estimate(self) -> Estimate:
        """Give the mean and the whole covariance to start from."""
        context = self.context
        mean, covariance = self.model.equilibrium()
        return context.first_estimate(Estimate(context.batched(mean, 1), context.batched(covariance, 2)))

    def linear_model(self) -> LinearModel:
        """Give the model that `bind` chose."""
        return self.model

    @cached_property
    def arrays(self) -> KernelArrays:
        """What the kernel works in."""
        return KernelArrays(self.context, self.basis)
