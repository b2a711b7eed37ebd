"""What the filters of a linear stochastic model share."""

from functools import cached_property

from lagtorch.errors import LagtorchError
from lagtorch.filters.base import Context, Estimate
from lagtorch.filters.fused import Bridge
from lagtorch.flows.linear import LinearModel
from lagtorch.kernels.linear import NOISE, SHIFT


def equilibrium_of(model: LinearModel, context: Context) -> Estimate:
    """A model's equilibrium law, with no n x n matrix where the covariance is diagonal."""
    if len(model.basis.mean_axes) == 2:
        mean, covariance = model.equilibrium()
        return Estimate(context.batched(mean, 1), context.batched(covariance, 2))
    table = context.batched(model.equilibrium_table(), 2)
    return Estimate(table[:, SHIFT], variance=table[:, NOISE])


class LinearFilter:
    """Uses the flow's own linear model. A subclass may `bind` another."""

    knows = "equations"

    def check(self, flow: object) -> None:
        if not isinstance(flow, LinearModel):
            raise LagtorchError("it needs a linear flow, and this one is not. Use lsm, which learns a linear model.")

    def fuses(self, flow: object) -> bool:
        return not getattr(flow, "requires_grad", False)

    def choose_model(self, context: Context) -> LinearModel:
        assert isinstance(context.flow, LinearModel)
        return context.flow

    def bind(self, context: Context) -> None:
        self.context = context
        self.model = self.choose_model(context).to(context.device)
        self.basis = self.model.basis
        self.equilibrium = equilibrium_of(self.model, context)

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.context, self.basis)
