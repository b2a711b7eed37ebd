"""The exact filter of a linear stochastic model that is matched to the flow's climate."""

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import require_count
from lagtorch.filters.base import Given
from lagtorch.filters.baselines import warn_of_cut_gradient
from lagtorch.filters.context import Context
from lagtorch.filters.equations import climate_moments, climate_paths, stored_climate
from lagtorch.filters.learned.left_out import LargeScaleFilter, LeftOut, ModeMoments, largest_modes
from lagtorch.filters.learned.matching import match_statistics
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import PARAMETERS, LinearModel

_OF_EACH_MODE = ("damping", "sigma", "frequency", "forcing")


class ClimateLSM(LargeScaleFilter):
    """What a linear model can do when learning is no obstacle: it is matched to a long free run of the true flow.

    It filters the modes that the tracers feel. A lower layer is estimated by its regression on the top one.

    Args:
        max_wavenumber: Only the modes up to this are filtered. The others keep their climate's mean and variance, and
            count as noise in the observations.
    """

    learning_share = 0.3
    max_wavenumber: int | None = None

    def __init__(self, max_wavenumber: int | None = None) -> None:
        if max_wavenumber is not None:
            require_count("max_wavenumber", max_wavenumber)
        self.max_wavenumber = max_wavenumber

    def check(self, flow: Given) -> None:
        """Accept any flow, since all have a climate."""

    def modes(self, basis: Basis) -> Basis:
        """Choose the modes to filter."""
        return basis.select(largest_modes(basis, self.max_wavenumber))

    def choose_model(self, context: Context) -> LinearModel:
        """Make the free run, and match each mode's mean, variance and autocorrelation."""
        basis = context.basis
        warn_of_cut_gradient(context.flow)
        kept = largest_modes(basis, self.max_wavenumber)
        if stored := stored_climate(context.flow, context):
            chosen = torch.from_numpy(kept[basis.layers == 0])
            climate = stored | {name: stored[name][:, chosen] for name in _OF_EACH_MODE}
        else:
            climate = climate_statistics(context, self.max_wavenumber)
        if not kept.all():
            moments = ModeMoments(*(climate[name] for name in ModeMoments._fields))
            self.left_out = LeftOut.from_climate(basis, kept, moments)
        return LinearModel(self.modes(basis), **{name: climate[name] for name in PARAMETERS}, parts=None)


def climate_statistics(context: Context, max_wavenumber: int | None = None) -> dict[str, Tensor]:
    """Make each run's free run, and give all that `climatology` and `lsm_climate` take from it.

    Args:
        context: The flow, and the noise of each of B runs.
        max_wavenumber: The linear model has the top layer's modes up to this.

    Returns:
        The fields of the equilibrium `Estimate` and of `ModeMoments`, and the linear model's parameters: `[B, ...]`.
    """
    basis = context.basis
    paths, spacing = climate_paths(context.flow, context)
    kept = largest_modes(basis, max_wavenumber)
    filtered = paths if kept.all() else paths[..., np.append(np.ones(len(basis.mean_axes), bool), kept.repeat(2))]
    model = match_statistics(basis.select(kept), filtered, spacing)
    equilibrium = climate_moments(context.flow, paths)._asdict()
    statistics = {name: tensor for name, tensor in equilibrium.items() if tensor is not None}
    return statistics | ModeMoments.of(basis, paths)._asdict() | model.parameters()
