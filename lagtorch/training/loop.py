"""`train`: from a filter and an experiment to trained weights."""

import logging
import os
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import nn

from lagtorch.config.settings import takes_settings
from lagtorch.config.targets import build
from lagtorch.devices import cpu_by_default
from lagtorch.errors import LagtorchError
from lagtorch.experiments.benchmark import display_for
from lagtorch.experiments.experiment import Experiment
from lagtorch.experiments.progress import Display, Quiet
from lagtorch.filters.networks import move_in_place
from lagtorch.filters.plugins import as_filter
from lagtorch.filters.runner import check_applies, choose_runtime
from lagtorch.parallel import limited_threads
from lagtorch.runtime import Runtime
from lagtorch.training import processes
from lagtorch.training.folder import Folder
from lagtorch.training.fresh import read_experiment
from lagtorch.training.lessons import Lesson
from lagtorch.training.loss import Loss, usual_loss
from lagtorch.training.recipe import Recipe, TrainingSettings
from lagtorch.training.trainer import Trainer

_CURVE_POINTS = 50
_CHECKPOINT_INTERVAL = 30.0  # seconds

log = logging.getLogger(__name__)


@takes_settings(TrainingSettings, with_defaults=False)
def train(
    filter: Any,
    experiment: str | object | Sequence[str],
    *,
    out: str | os.PathLike[str] | None = None,
    filter_options: dict[str, Any] | None = None,
    loss: Loss = usual_loss,
    config_dir: str | os.PathLike[str] | None = None,
    progress: bool | Literal["auto"] = True,
    **settings: Any,
) -> Any:
    """Train a filter by cycling it on fresh truths, as the command `lagtorch train` does.

    A setting that is left out has the default that `lagtorch train --help` shows, or is the experiment's own.

    Args:
        filter: A filter that is a torch module, or the name of one. It is trained in place.
        experiment: The name of an experiment or of a flow, or a flow. With a list, the experiments take turns.
        out: A folder for the checkpoint, the weights and the curve. If it holds a checkpoint, training goes on from
            there. Without one, nothing is written.
        filter_options: Options of a filter that is given by name.
        loss: From an estimate, the true coefficients `[B, n]` and their `Basis`, to one number. The default is the
            logarithm of the squared error, and the log-score of a `variance`.
        config_dir: A folder with your own `filters/`, `flow/` or `experiment/`, as for `--config-dir`.
        progress: Whether to show progress. With "auto" it is shown in a notebook.
        **settings: The recipe, and any settings that take the place of the experiment's own.

    Returns:
        The trained filter, whose `trained_on` says what it has seen.
    """
    with display_for(progress).attached() as display:
        return run_training(filter, experiment, out, filter_options, loss, config_dir, display, settings)


@cpu_by_default()
@torch.enable_grad()
def run_training(
    filter: Any,
    experiment: object,
    out: str | os.PathLike[str] | None,
    filter_options: dict[str, Any] | None,
    loss: Loss,
    config_dir: str | os.PathLike[str] | None,
    display: Display,
    settings: dict[str, Any],
) -> nn.Module:
    """Do as `train` says, on this display."""
    given = {name: value for name, value in settings.items() if value is not None}
    recipe = Recipe(**{name: given.pop(name) for name in Recipe.declared() if name in given})
    name = filter if isinstance(filter, str) else "climatology"
    subjects = experiment if isinstance(experiment, list | tuple) else [experiment]
    experiments = [read_experiment(subject, name, config_dir, given) for subject in subjects]
    if len({each.name for each in experiments}) != max(len(experiments), 1):
        raise LagtorchError(f"Name at least one experiment, and each only once, not {experiment}.")
    lessons = [Lesson(each, recipe) for each in experiments]

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        module = _build(filter, experiments[0], filter_options)
        runtime = _prepare(module, lessons)
        training = asdict(recipe) | {"experiments": [lesson.describe() for lesson in lessons]}
        training |= {"filter": type(module).__name__, "filter_options": filter_options or {}}
        is_first = processes.rank() == 0
        folder = Folder(out if is_first else None, training)
        with processes.joined(runtime.device), limited_threads(runtime.threads):
            trainer = Trainer(module, lessons, runtime, recipe, loss)
            trainer.start_from(processes.from_first(folder.checkpoint() or trainer.state()))
            _make_updates(module, trainer, recipe, folder, display if is_first else Quiet())
    return module.eval()


def _build(filter: Any, experiment: Experiment, options: dict[str, Any] | None) -> nn.Module:
    if isinstance(filter, str):
        filter = build(filter, experiment.filters[filter].settings | (options or {}))
    elif options:
        raise LagtorchError("filter_options are for a filter that is given by its name.")
    as_filter(filter)
    if not isinstance(filter, nn.Module) or not any(weights.requires_grad for weights in filter.parameters()):
        raise LagtorchError(
            f"{type(filter).__name__} has nothing to train. It must derive from torch.nn.Module, and have parameters."
        )
    return filter


def _prepare(filter: nn.Module, lessons: Sequence[Lesson]) -> Runtime:
    """Tell the filter of its training, check that it suits the experiments, and move it to where it will run."""
    flows = [lesson.problem.filter_flow for lesson in lessons]
    if begin := getattr(filter, "begin_training", None):
        begin([flow.for_filters() for flow in flows], [lesson.blank_tracks() for lesson in lessons])
    for lesson, flow in zip(lessons, flows, strict=True):
        check_applies(type(filter).__name__, filter, flow, lesson.problem.fixes - 1)
    runtime = lessons[0].runtime
    runtime = runtime.on(processes.own_device(choose_runtime(as_filter(filter), flows[0], runtime).device))
    move_in_place(filter, runtime.device, runtime.dtype)
    filter.train()
    return runtime


def _make_updates(filter: nn.Module, trainer: Trainer, recipe: Recipe, folder: Folder, display: Display) -> None:
    """Make the updates that are left, and keep the folder and the display up to date."""

    def save() -> float:
        filter.trained_on = trainer.trained_on  # type: ignore[assignment]
        folder.save(filter, trainer.state())
        return time.monotonic()

    if trainer.done:
        display.line(f"Going on from update {trainer.done:,} of {recipe.updates:,}.")
    validations = _evenly(recipe.validations, recipe.updates) if processes.rank() == 0 else set()
    points = _evenly(_CURVE_POINTS, recipe.updates)
    saved = time.monotonic()
    try:
        with display.progress("training") as progress:
            while trainer.done < recipe.updates:
                trainer.update()
                progress(trainer.done / recipe.updates)
                if trainer.done in validations:
                    rows = trainer.add_to_curve(validate=True)
                    scores = ", ".join(f"{row['validation_rmse']:.3f} on {row['experiment']}" for row in rows)
                    display.line(f"update {trainer.done:,}: rmse {scores} (tuning seeds)")
                    folder.draw(trainer.curve)
                elif trainer.done in points:
                    trainer.add_to_curve(validate=False)
                if time.monotonic() - saved > _CHECKPOINT_INTERVAL:
                    saved = save()
    finally:
        if trainer.done:
            save()
            folder.draw(trainer.curve)


def _evenly(count: int, updates: int) -> set[int]:
    """Choose so many of the updates, evenly spaced and ending with the last."""
    return {round(updates * number / count) for number in range(1, count + 1)}
