"""What training minimises, unless it is told otherwise."""

from collections.abc import Callable

from torch import Tensor

from lagtorch.filters.estimates import Ensemble, Estimate
from lagtorch.flows.basis import Basis

# From an estimate, the true coefficients `[B, n]` and their basis, to one number.
Loss = Callable[[Estimate | Ensemble, Tensor, Basis], Tensor]


def squared_error(estimate: Estimate | Ensemble, truth: Tensor, basis: Basis) -> Tensor:
    """Give each run's mean squared error of the velocity, summed over the layers: `[B]`."""
    return (estimate.mean - truth).square() @ truth.new_tensor(basis.energy_weights)


def usual_loss(estimate: Estimate | Ensemble, truth: Tensor, basis: Basis) -> Tensor:
    """Score the mean, and a `variance` that depends on the weights.

    The mean gets the logarithm of its squared error, so that a run that has only just begun does not drown the others.
    The variance gets the Gaussian log-score of the errors, which it cannot make smaller.
    """
    loss = squared_error(estimate, truth, basis).log().mean()
    if isinstance(estimate, Estimate) and estimate.variance is not None and estimate.variance.requires_grad:
        errors = (estimate.mean - truth).detach()
        loss = loss + (errors.square() / estimate.variance + estimate.variance.log()).mean() / 2
    return loss
