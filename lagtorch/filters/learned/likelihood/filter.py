"""The exact filter of a linear stochastic model that is fitted to the tracks by maximum likelihood."""

import math
from collections.abc import Hashable
from typing import cast

import torch

from lagtorch.errors import require_flag, require_positive
from lagtorch.filters.base import ModelFile
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.learned.likelihood.maximise import maximise_likelihood
from lagtorch.filters.learned.lsm import LearnedLSM
from lagtorch.filters.linear.smoother import Smoother, SmootherOf
from lagtorch.filters.observations import Observation
from lagtorch.flows.linear import PARAMETERS, LinearModel
from lagtorch.flows.model_file import FORMAT, VERSION, read_model_file
from lagtorch.tracers.steps import Steps


def _stack_histories(histories: list[list[LinearModel]]) -> list[LinearModel]:
    """Make a batch of the runs' models for each round. A run that has ended keeps its last one."""
    batches = []
    for number in range(max(map(len, histories))):
        models = [history[min(number, len(history) - 1)].parameters() for history in histories]
        stacked = {name: torch.stack([model[name] for model in models]) for name in PARAMETERS}
        batches.append(histories[0][0].replace(**stacked))
    return batches


def _saved_noise(content: ModelFile) -> float:
    require_positive("its tracer_noise", content["tracer_noise"])
    return cast(float, content["tracer_noise"])


class LikelihoodLSM(LearnedLSM):
    """Fits a linear stochastic model by maximum likelihood, and then filters with it.

    On a layered flow it allows for the modes that it leaves out, as `LearnedLSM` does.

    Args:
        max_wavenumber: Only the modes up to this are learned and filtered.
        interval: The time between the positions that learning uses.
        rounds: The most steps of L-BFGS.
        midpoint: Whether a displacement measures the velocity halfway along it, which suits long intervals.
        learn_noise: Ignores the tracks' stated noise. It is learned too, or read from the saved model.
        model: The path of a saved model, to use instead of learning one.
    """

    def __init__(
        self,
        max_wavenumber: int | None = None,
        interval: float = 0.01,
        rounds: int = 30,
        midpoint: bool = False,
        learn_noise: bool = False,
        model: str | None = None,
    ) -> None:
        super().__init__(max_wavenumber, interval, rounds, midpoint, model)
        require_flag("learn_noise", learn_noise)
        self.learn_noise = learn_noise
        self.learning_share = 0.0 if self.saved else 0.9
        self.saved_noise = read_model_file(model, FORMAT, VERSION, _saved_noise) if model and learn_noise else None

    @property
    def recipe(self) -> tuple[Hashable, ...]:
        """Equal for filters that learn the same model from the same tracks."""
        return *super().recipe, self.learn_noise

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count the gradient's checkpoints too."""
        return super().working_numbers(size, steps, tracers) + 3 * math.isqrt(steps) * size * (size + 2 * tracers)

    def choose_model(self, context: Context) -> LinearModel:
        """Fit one model for each run, unless one was saved, and settle each run's tracer noise."""
        if self.saved:
            self.noises = [self.saved_noise or context.tracks.noise] * context.batch
        else:
            options = self.interval, self.rounds, self.midpoint or None, self.learn_noise
            fits = []
            for number, run in enumerate(context.single_runs()):
                left_out = None if self.left_out is None else self.left_out.of_run(number)
                fits.append(maximise_likelihood(self.modes(context.basis), run, *options, left_out))
            self.history = _stack_histories([models for models, _ in fits])
            self.noises = [noise for _, noise in fits]
        self._tracer_noise = torch.tensor(self.noises, dtype=torch.float64, device=context.device)
        return self.saved or self.history[-1]

    def learned(self, run: int) -> ModelFile | None:
        """Give the content of a file that holds this run's model and its tracer noise."""
        content = super().learned(run)
        return content and {**content, "tracer_noise": self.noises[run]}

    def smoother(self) -> Smoother | None:
        """Give the smoother of the fitted model. It cannot use a learned tracer noise."""
        return None if self.learn_noise else SmootherOf(self)

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        """Take the exact filter's step, with the observation rescaled to each run's own tracer noise."""
        assert self._tracer_noise is not None
        ratio = observation.tracer_noise / self._tracer_noise
        scale = ratio.to(state.mean)[:, None, None]
        rescaled = observation._replace(
            matrix=observation.matrix * scale, displacement=observation.displacement * scale
        )
        state = super().step(state, rescaled)
        assert state.log_likelihood is not None
        return state._replace(log_likelihood=state.log_likelihood + 2 * observation.mask.sum(-1) * ratio.log())

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in a kernel."""
        return super().advance_fused(state, steps._replace(noise=self.noises[0]), context)
