"""The exact filter of a linear stochastic model that is fitted to the tracks by maximum likelihood."""

import math
from typing import Any

import torch

from lagtorch.errors import require_flag, require_positive
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.learned.likelihood.maximise import maximise_likelihood
from lagtorch.filters.learned.lsm import LearnedLSM
from lagtorch.filters.observations import Observation
from lagtorch.flows.linear import PARAMETERS, LinearModel
from lagtorch.flows.model_file import FORMAT, VERSION, read_model_file
from lagtorch.tracers.steps import Steps


def _stack(models: list[LinearModel]) -> LinearModel:
    return models[0].replace(**{name: torch.stack([getattr(model, name) for model in models]) for name in PARAMETERS})


def _saved_noise(content: dict[str, Any]) -> float:
    require_positive("its tracer_noise", content["tracer_noise"])
    return float(content["tracer_noise"])


class LikelihoodLSM(LearnedLSM):
    """As `LearnedLSM`, with at most `rounds` steps of L-BFGS on the likelihood.

    With `learn_noise` the tracks' stated noise is ignored: it is learned too, or read from the saved model.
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
        self.learn_noise, self.learning_share = learn_noise, 0.0 if self.saved else 0.9
        self.saved_noise = read_model_file(model, FORMAT, VERSION, _saved_noise) if model and learn_noise else None

    @property
    def recipe(self) -> tuple[Any, ...]:
        return *super().recipe, self.learn_noise

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        return super().working_numbers(size, steps, tracers) + 3 * math.isqrt(steps) * size * (size + 2 * tracers)

    def choose_model(self, context: Context) -> LinearModel:
        if self.saved:
            model, noises = self.saved, [self.saved_noise or context.tracks.noise] * context.batch
        else:
            basis, options = self.modes(context.basis), (self.interval, self.rounds, self.midpoint or None)
            fits = [maximise_likelihood(basis, run, *options, self.learn_noise) for run in context.single_runs()]
            longest = max(len(models) for models, _ in fits)
            self.history = [_stack([models[: number + 1][-1] for models, _ in fits]) for number in range(longest)]
            model, noises = self.history[-1], [noise for _, noise in fits]
        self.noises = noises
        self._tracer_noise = torch.tensor(noises, dtype=torch.float64, device=context.device)
        return model

    def learned(self, run: int) -> dict[str, Any] | None:
        content = super().learned(run)
        return content and content | {"tracer_noise": self.noises[run]}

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
        return super().advance_fused(state, steps._replace(noise=self.noises[0]), context)
