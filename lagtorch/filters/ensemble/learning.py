"""Options of the flow that an ensemble estimates beside its state.

Each member has its own value of each, and holds it as the logarithm of its ratio to the value that the filter is told.
So a value keeps its sign, and all options share one scale.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError, unknown_name
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.algebra import centred
from lagtorch.filters.estimates import CycledEnsemble
from lagtorch.flows.base import Flow

# An option meets every observation with no localisation, so much of its correction is chance. These three limit that.
_QUIET_ANALYSES = 10  # the first analyses, which are busy finding the state, leave the options alone
_SHARE_APPLIED = 0.3
_LEAST_SPREAD = 0.04
_LARGEST_LOGARITHM = 10.0  # so that a run that has diverged still has values that the flow accepts


def told_values(flow: Flow, names: Sequence[str]) -> dict[str, Tensor]:
    """Give the flow's values of the options to learn, or refuse one that cannot be learned."""
    known = flow.parameter_values() if names else {}
    for name in names:
        if name not in known:
            raise unknown_name("option to learn named", name, list(known))
        if not known[name].any():
            raise LagtorchError(f"{name} is learned as a multiple of the value that the filter is told, which is 0.")
    return {name: known[name] for name in names}


class Learning:
    """The P numbers that one run learns. A list, such as `topography`, has one for each entry.

    Args:
        context: Gives the flow, with the values that the filter is told.
        names: The options to learn. There may be none.
        spread: The standard deviation of the first logarithms.
    """

    def __init__(self, context: Context, names: Sequence[str], spread: float) -> None:
        self.names = list(names)
        self._context = context
        self._spread = spread
        told = told_values(context.flow, names)
        self._told = {name: value.to(context.device, context.dtype) for name, value in told.items()}
        self._sizes = [value.numel() for value in told.values()]

    def first(self, members: int) -> Tensor:
        """Draw the first logarithms, `[B, E, P]`. Given members keep the values that they have learned before."""
        if not self.names:
            return self._context.zeros(members, 0)
        draws = self._spread * centred(self._context.streams.normal("parameters", members, sum(self._sizes)))
        initial = self._context.initial
        learned = (initial.parameters if isinstance(initial, CycledEnsemble) else None) or {}
        pairs = zip(self.names, draws.split(self._sizes, -1), strict=True)
        return torch.cat([self._logarithms(name, learned[name]) if name in learned else new for name, new in pairs], -1)

    def _logarithms(self, name: str, values: Tensor) -> Tensor:
        """Undo `values` for one option. An entry of a list that is told as 0 stays 0, whatever its logarithm."""
        told = self._told[name]
        if values.shape[2:] != told.shape or (values.sign() != told.sign()).any():
            raise LagtorchError(f"initial's values of {name} must have the shape and the signs of the flow's {name}.")
        ratios = values.where(told != 0, 1.0) / told.where(told != 0, 1.0)
        return ratios.log().reshape(*values.shape[:2], -1)

    def values(self, logarithms: Tensor) -> dict[str, Tensor]:
        """Turn logarithms `[..., P]` into the options' values, `[...]` with the option's own axes last."""
        ratios = logarithms.nan_to_num().clamp(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM).exp().split(self._sizes, -1)
        pairs = zip(self._told.items(), ratios, strict=True)
        return {name: told * ratio.reshape(*ratio.shape[:-1], *told.shape) for (name, told), ratio in pairs}

    def is_due(self, analyses: int) -> bool:
        """Say whether the options are corrected after this many analyses."""
        return bool(self.names) and analyses >= _QUIET_ANALYSES

    def damped(self, forecast: Tensor, analysis: Tensor) -> Tensor:
        """Apply a share of the analysis to the logarithms `[B, E, P]`, and keep their spread above its floor."""
        corrected = torch.lerp(forecast, analysis, _SHARE_APPLIED)
        growth = (min(_LEAST_SPREAD, self._spread) / corrected.std(1, keepdim=True)).clamp(min=1)
        return torch.lerp(corrected.mean(1, keepdim=True), corrected, growth)
