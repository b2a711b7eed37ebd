"""The exact filter of a linear stochastic model that is learned from the tracks."""

from typing import Any

from lagtorch.errors import LagtorchError, require_count, require_flag, require_positive
from lagtorch.filters.base import Given, basis_of
from lagtorch.filters.context import Context
from lagtorch.filters.learned.sampling import learn_by_sampling
from lagtorch.filters.linear.exact import ExactFilter
from lagtorch.flows.basis import Basis
from lagtorch.flows.linear import LinearModel
from lagtorch.flows.model_file import load_model, model_to_json
from lagtorch.flows.presets import balanced_basis


class LearnedLSM(ExactFilter):
    """Learns on the flow's own modes, or those up to `max_wavenumber`, and then filters every step.

    Learning takes at most `rounds` and uses positions `interval` apart; `midpoint` suits long intervals. `model` is the
    path of a saved model to use instead.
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
        if max_wavenumber is not None:
            require_count("max_wavenumber", max_wavenumber)
        require_positive("interval", interval)
        require_count("rounds", rounds, 0)
        require_flag("midpoint", midpoint)
        self.max_wavenumber, self.interval, self.rounds, self.midpoint = max_wavenumber, interval, rounds, midpoint
        self.saved = None if model is None else load_model(model)
        self.learning_share = 0.0 if self.saved else 0.6
        self.learns = self.saved is None
        self.history: list[LinearModel] = []

    @property
    def recipe(self) -> tuple[Any, ...]:
        """Filters with the same recipe learn the same model from the same tracks."""
        return (
            type(self).choose_model,
            self.knows,
            self.max_wavenumber,
            self.interval,
            self.rounds,
            self.midpoint,
            self.saved,
        )

    def check(self, flow: Given) -> None:
        basis = basis_of(flow)
        if self.saved and basis is not None and self.saved.basis != self.modes(basis):
            raise LagtorchError(
                "its saved model has other modes: it was learned on another flow, or by another filter."
            )

    def modes(self, basis: Basis) -> Basis:
        return basis.truncated(self.max_wavenumber) if self.max_wavenumber else basis

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        return steps * (size + 4 * tracers) // 2

    def choose_model(self, context: Context) -> LinearModel:
        if self.saved:
            return self.saved
        basis = self.basis or self.modes(context.basis)
        self.history = learn_by_sampling(basis, context, self.interval, self.rounds, self.midpoint or None)
        return self.history[-1]

    def learned_models(self) -> list[LinearModel]:
        return self.history or [self.model]

    def learned(self, run: int) -> dict[str, Any] | None:
        """The content of a file that holds this run's model."""
        return None if self.saved else model_to_json(self.model.select(run))


class DataDrivenLSM(LearnedLSM):
    """Knows nothing of the flow: it learns a two-component mean flow and all balanced modes up to `max_wavenumber`."""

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
        return self.basis
