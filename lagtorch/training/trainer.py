"""The state of a training, and one update of it."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from lagtorch.errors import LagtorchError
from lagtorch.filters.weights import load_state
from lagtorch.runtime import Runtime
from lagtorch.training import processes
from lagtorch.training.folder import Curve
from lagtorch.training.lessons import Lesson
from lagtorch.training.loss import Loss, squared_error
from lagtorch.training.recipe import Recipe
from lagtorch.training.stream import Stream

_WARM_UP = 0.03  # the share of the updates in which the learning rate rises
_COOL_DOWN = 0.7  # and the share, at the end, in which it falls to zero
_LONGEST_GRADIENT = 1.0
_MOST_FAILURES = 20  # of updates in a row


class Trainer:
    """Trains a filter's weights in place.

    Attributes:
        done: How many updates have been made.
        curve: The errors so far.
    """

    def __init__(
        self, filter: nn.Module, lessons: Sequence[Lesson], runtime: Runtime, recipe: Recipe, loss: Loss
    ) -> None:
        self.done = 0
        self.curve: Curve = []
        self._filter = filter
        self._lessons = lessons
        self._runtime = runtime
        self._recipe = recipe
        self._loss = loss
        self._weights = [weights for weights in filter.parameters() if weights.requires_grad]
        # Decay would pull a single number, such as a radius, toward zero for no reason.
        groups: list[dict[str, Any]] = [
            {"params": [weights for weights in self._weights if weights.ndim > 1]},
            {"params": [weights for weights in self._weights if weights.ndim <= 1], "weight_decay": 0.0},
        ]
        self._optimiser = torch.optim.AdamW(groups, betas=(0.9, 0.99))
        self._streams: list[tuple[Lesson, Stream]] = []
        self._errors: dict[str, list[float]] = defaultdict(list)
        self._failures = 0
        self._trained_before = getattr(filter, "trained_on", None)
        self._cycles_seen = 0

    @property
    def trained_on(self) -> str:
        """What the weights have seen, in one line."""
        subjects = " and ".join(f"{lesson.name} (L={lesson.problem.tracers})" for lesson in self._lessons)
        seen = f"{self._cycles_seen:,} cycles on fresh truths of {subjects}"
        return f"{self._trained_before}; then {seen}" if self._trained_before else seen

    def state(self) -> dict[str, Any]:
        """Give what a checkpoint holds."""
        return {
            "filter": self._filter.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "done": self.done,
            "curve": self.curve,
            "trained_before": self._trained_before,
            "cycles_seen": self._cycles_seen,
        }

    def start_from(self, state: dict[str, Any]) -> None:
        """Take up what `state` gave, and start the streams. Their names hold `done`, so no truth is met twice."""
        load_state(self._filter, state["filter"], "The checkpoint's weights")
        self._optimiser.load_state_dict(state["optimiser"])
        self.done = state["done"]
        self.curve = state["curve"]
        self._trained_before = state["trained_before"]
        self._cycles_seen = state["cycles_seen"]
        recipe = self._recipe
        for turn, lesson in product(range(recipe.streams), self._lessons):
            name = f"train/{processes.rank()}/{self.done}/{len(self._streams)}"
            stream = Stream(self._filter, lesson.problem, self._runtime, recipe, name, (turn + 1) / recipe.streams)
            self._streams.append((lesson, stream))

    def update(self) -> None:
        """Cycle the stream whose turn it is, and take one step of the optimiser."""
        lesson, stream = self._streams[self.done % len(self._streams)]
        gradients = self._clipped_gradients(lesson, stream)
        if gradients is None:
            self._count_failure()
            stream.restart()
            gradients = [torch.zeros_like(weights) for weights in self._weights]  # other processes wait for ours
        processes.average(gradients)
        for weights, gradient in zip(self._weights, gradients, strict=True):
            weights.grad = gradient
        for group in self._optimiser.param_groups:
            group["lr"] = self._learning_rate()
        self._optimiser.step()
        self._optimiser.zero_grad()
        self.done += 1
        self._cycles_seen += self._recipe.cycles * self._recipe.batch * processes.count()

    def _clipped_gradients(self, lesson: Lesson, stream: Stream) -> list[Tensor] | None:
        """Give the gradients of the next cycles' loss, or None if the filter has blown up in them."""
        try:
            cycles = stream.next_cycles()
            gradients = self._gradients(torch.stack([self._loss(*cycle) for cycle in cycles]).mean())
        except torch.linalg.LinAlgError:
            return None
        length = nn.utils.get_total_norm(gradients)
        if not length.isfinite():
            return None
        self._failures = 0
        self._errors[lesson.name] += [float(squared_error(*cycle).detach().mean().sqrt()) for cycle in cycles]
        return [gradient / (length / _LONGEST_GRADIENT).clamp(min=1) for gradient in gradients]

    def _gradients(self, loss: Tensor) -> Sequence[Tensor]:
        if not loss.requires_grad:
            raise LagtorchError("No gradient leads from the filter's estimate to its weights. Look for a detach.")
        try:
            return torch.autograd.grad(loss, self._weights, materialize_grads=True)
        except RuntimeError as error:
            if "a second time" not in str(error) and "inplace operation" not in str(error):
                raise
            raise LagtorchError(
                "A gradient reached back beyond its own cycles. Whatever the filter makes from its weights, it must "
                "make again in each step or carry in its state, and it must not change a tensor in place. A filter "
                f"with a loop of its own must heed context.cuts_gradients_after. Torch said: {error}"
            ) from error

    def _count_failure(self) -> None:
        self._failures += 1
        if self._failures >= _MOST_FAILURES:
            raise LagtorchError(
                f"The filter blew up in {_MOST_FAILURES} updates in a row, by update {self.done + 1:,}. Lower "
                "learning_rate, or let its last layer start at zero."
            )

    def _learning_rate(self) -> float:
        share = (self.done + 0.5) / self._recipe.updates
        return self._recipe.learning_rate * min(share / _WARM_UP, 1, (1 - share) / _COOL_DOWN)

    def add_to_curve(self, validate: bool) -> Curve:
        """Add a row for each experiment, with its mean error since the last, and give those rows."""
        rows = []
        for lesson in self._lessons:
            errors = self._errors.pop(lesson.name, [math.nan])
            row = {"update": self.done, "experiment": lesson.name, "training_error": statistics.fmean(errors)}
            rows.append(row | {"validation_rmse": lesson.validate(self._filter) if validate else None})
        self.curve += rows
        return rows
