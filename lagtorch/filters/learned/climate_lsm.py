"""The exact filter of a linear stochastic model that is matched to the flow's climate."""

import numpy as np

from lagtorch.errors import require_count
from lagtorch.filters.base import Given
from lagtorch.filters.baselines import warn_of_cut_gradient
from lagtorch.filters.context import Context
from lagtorch.filters.equations import climate_paths
from lagtorch.filters.learned.left_out import LargeScaleFilter, LeftOut, largest_modes
from lagtorch.filters.learned.matching import match_statistics
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel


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
        paths, spacing = climate_paths(context.flow, context)
        kept = largest_modes(basis, self.max_wavenumber)
        if not kept.all():
            self.left_out = LeftOut.from_climate(basis, kept, paths)
            paths = paths[..., np.append(np.ones(len(basis.mean_axes), bool), kept.repeat(2))]
        return match_statistics(self.modes(basis), paths, spacing)
