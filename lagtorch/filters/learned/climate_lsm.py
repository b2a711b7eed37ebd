"""The exact filter of a linear stochastic model that is matched to the flow's climate."""

from lagtorch.filters.base import Given
from lagtorch.filters.context import Context
from lagtorch.filters.equations import climate_paths
from lagtorch.filters.learned.matching import match_statistics
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.flows.linear import LinearModel


class ClimateLSM(ExactFilter):
    """What a linear model can do when learning is no obstacle: it is matched to a long free run of the true flow."""

    learning_share = 0.3

    def check(self, flow: Given) -> None:
        """Any flow has a climate."""

    def choose_model(self, context: Context) -> LinearModel:
        return match_statistics(context.basis, *climate_paths(context.flow, context))
