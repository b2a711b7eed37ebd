"""L-BFGS (Liu and Nocedal, 1989) for a batch of separate problems, with a fixed budget of evaluations.

The L-BFGS of torch would join the batch into one problem, so that a run depended on the others and failed with them.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

_REMEMBERED_STEPS = 12
_BACKTRACK = 0.3  # shortens the step after one that failed


class Point(NamedTuple):
    """One evaluation of B cost functions.

    Attributes:
        controls: Where they were evaluated, `[B, 1, m]`.
        cost: `[B, 1, 1]`.
        gradient: `[B, 1, m]`.
        extras: Anything else that the caller wants to know of the best point, `[B, k, X]`.
    """

    controls: Tensor
    cost: Tensor
    gradient: Tensor
    extras: Tensor


class _Secant(NamedTuple):
    step: Tensor
    change: Tensor  # of the gradient
    weight: Tensor  # one over their product. All three are zero for a run whose step says nothing


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _length(vectors: Tensor) -> Tensor:
    return vectors.norm(dim=-1, keepdim=True)


def _newton_step(gradient: Tensor, secants: Sequence[_Secant], precondition: LinearMap, scale: Tensor) -> Tensor:
    """Apply the inverse Hessian that starts as `scale` times the preconditioner, and is updated on these secants."""
    direction = -gradient
    shares = []
    for step, change, weight in reversed(secants):
        shares.append(weight * _dot(step, direction))
        direction = direction.addcmul(shares[-1], change, value=-1)
    direction = scale * precondition(direction)
    for (step, change, weight), share in zip(secants, reversed(shares), strict=True):
        direction = direction.addcmul(share - weight * _dot(change, direction), step)
    return direction


def minimise(
    evaluate: Callable[[Tensor], Point],
    start: Tensor,
    precondition: LinearMap,
    scale: Tensor | None,
    iterations: int,
    tolerance: float,
) -> tuple[Point, Tensor]:
    """Minimise each run's cost. There is no line search: a step that fails is tried again, shorter and better informed.

    Args:
        evaluate: Gives the costs and gradients at some controls.
        start: The first controls, `[B, 1, m]`.
        precondition: A guess at the inverse Hessian.
        scale: A factor on that guess, `[B, 1, 1]`. With None, the first step is at most 1 long.
        iterations: The most steps that are tried, with one evaluation each.
        tolerance: A run stops once its gradient is no longer than this.

    Returns:
        The best point, and the `scale` that suited the first step. The point's extras are NaN for a run that failed,
        because its start or all of its steps gave no finite cost and gradient.
    """
    best = evaluate(start)
    if scale is None:
        scale = 1 / _length(precondition(best.gradient)).clamp(min=1)
    secants: deque[_Secant] = deque(maxlen=_REMEMBERED_STEPS)
    shortening = torch.ones_like(best.cost)
    has_started = (best.cost + _length(best.gradient)).isfinite()
    has_failed = ~has_started | (_length(best.gradient) > tolerance)  # until it has tried a valid step
    first_scale = scale
    for number in range(iterations):
        is_active = has_started & (_length(best.gradient) > tolerance)
        if not is_active.any():
            break
        step = shortening * _newton_step(best.gradient, secants, precondition, scale)
        trial = evaluate(best.controls + step)
        change = trial.gradient - best.gradient
        curvature = _dot(step, change)
        is_valid = is_active & (trial.cost + curvature).isfinite()
        is_convex = is_valid & (curvature > 0)
        secants.append(_Secant._make(part.where(is_convex, 0) for part in (step, change, 1 / curvature)))
        scale = torch.where(is_convex, curvature / _dot(change, precondition(change)), scale)
        if number == 0:
            first_scale = scale
        is_better = is_valid & (trial.cost <= best.cost)
        best = Point._make(new.where(is_better, old) for new, old in zip(trial, best, strict=True))
        shortening = torch.where(is_better, 1.0, _BACKTRACK * shortening)
        has_failed &= ~is_valid
    return best._replace(extras=best.extras.masked_fill(has_failed, torch.nan)), first_scale
