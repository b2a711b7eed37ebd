"""The exact filter of a linear stochastic model that is learned from the tracks."""

from collections.abc import Hashable

from lagtorch.errors import require_flag
from lagtorch.filters.base import Given, ModelFile
from lagtorch.filters.context import Context
from lagtorch.filters.learned.left_out import LargeScaleFilter, find_left_out, largest_modes, read_variances
from lagtorch.filters.learned.options import check_options, check_saved_modes
from lagtorch.filters.learned.sampling import learn_by_sampling
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.model_file import FORMAT, VERSION, load_model, model_to_json, read_model_file
from lagtorch.flows.presets import balanced_basis


class LearnedLSM(LargeScaleFilter):
    """Learns a linear stochastic model on the flow's own modes, and then filters with it (Chen and Fu, 2022).

    On a layered flow it estimates the top layer alone. There, the velocity variance that the tracers show and its
    modes do not explain counts as noise in the observations.

    Args:
        max_wavenumber: Only the modes up to this are learned and filtered.
        interval: The time between the positions that learning uses.
        rounds: The most rounds of sampling a path and matching its statistics.
        midpoint: Whether a displacement measures the velocity halfway along it, which suits long intervals.
        model: The path of a saved model, to use instead of learning one.
    """

    knows = "modes"
    learns = True

    def __init__(
        self,
        max_wavenumber: int | None = None,
        interval: float = 0.01,
        rounds: int = 8,
        midpoint: bool = False,
        model: str | None = None,
    ) -> None:
        check_options(max_wavenumber, interval, rounds)
        require_flag("midpoint", midpoint)
        self.max_wavenumber = max_wavenumber
        self.interval = interval
        self.rounds = rounds
        self.midpoint = midpoint
        self.saved = None if model is None else load_model(model)
        self._saved_variances = None if model is None else read_model_file(model, FORMAT, VERSION, read_variances)
        self.learning_share = 0.0 if self.saved else 0.6
        self.learns = self.saved is None
        self.history: list[LinearModel] = []

    @property
    def recipe(self) -> tuple[Hashable, ...]:
        """Equal for filters that learn the same model from the same tracks."""
        options = (self.max_wavenumber, self.interval, self.rounds, self.midpoint, self.saved)
        return type(self).choose_model, self.knows, *options

    def check(self, flow: Given) -> None:
        """Refuse a saved model that has other modes."""
        if self.saved:
            check_saved_modes(self.saved.basis, self, flow)

    def modes(self, basis: Basis) -> Basis:
        """Choose the modes to learn."""
        return basis.select(largest_modes(basis, self.max_wavenumber))

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count a sampled path and the tracks that learning uses."""
        return steps * (size + 4 * tracers) // 2

    def bind(self, context: Context) -> None:
        """Measure what the modes leave out of a layered flow, and then choose the model."""
        if self.knows != "nothing":
            self.left_out = find_left_out(context, self.max_wavenumber, self._saved_variances)
        super().bind(context)

    def choose_model(self, context: Context) -> LinearModel:
        """Learn one model for each run, unless one was saved."""
        if self.saved:
            return self.saved
        basis = self.basis or self.modes(context.basis)
        midpoint = self.midpoint or None
        self.history = learn_by_sampling(basis, context, self.interval, self.rounds, midpoint, self.left_out)
        return self.history[-1]

    def learned_models(self) -> list[LinearModel]:
        """Give the first guess and the model after each round."""
        return self.history or [self.model]

    def learned(self, run: int) -> ModelFile | None:
        """Give the content of a file that holds this run's model."""
        if self.saved:
            return None
        content = model_to_json(self.model.select(run))
        return content if self.left_out is None else {**content, **self.left_out.to_json(run)}


class DataDrivenLSM(LearnedLSM):
    """Knows nothing of the flow: it learns a two-component mean flow and all balanced modes up to `max_wavenumber`.

    The arguments are those of `LearnedLSM`.
    """

    knows = "nothing"

    def __init__(
        self,
        max_wavenumber: int = 6,
        interval: float = 0.02,
        rounds: int = 8,
        midpoint: bool = False,
        model: str | None = None,
    ) -> None:
        super().__init__(max_wavenumber, interval, rounds, midpoint, model)
        self.basis = balanced_basis(max_wavenumber, mean_axes=(0, 1))

    def modes(self, basis: Basis) -> Basis:
        """Keep to its own modes, whatever the flow's are."""
        return self.basis
