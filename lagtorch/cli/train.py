"""lagtorch train: train a filter that is a torch module."""

import sys
from collections.abc import Sequence

from lagtorch.cli.single import Settings, require_given, run_command
from lagtorch.config.composer import Composer
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display
from lagtorch.training.recipe import Recipe, TrainingSettings

_EXAMPLES = """Train a filter on fresh truths of an experiment. After Ctrl-C or a kill, the same command goes on.

  lagtorch train +experiment=few_tracers filter=neural out=weights/
  lagtorch +experiment=few_tracers filters=neural filters.neural.weights=weights/
  torchrun --nproc-per-node 2 -m lagtorch train +experiment=qg filter=neural out=weights/

Add --config-dir DIR for a filter of your own. Below, null leaves a setting of a run to the experiment."""
_SHARED = Recipe.declared() | {
    name: declaration._replace(default=None, from_flow=False)
    for name, declaration in TrainingSettings.declared().items()
    if name not in Recipe.declared()
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = sys.argv[1:] if argv is None else argv
    return run_command("train", _EXAMPLES, ("filter", "release"), _train, arguments, _SHARED)


def _train(settings: Settings, composer: Composer, display: Display) -> None:
    experiment = require_given(settings, "experiment", "few_tracers")
    filter = require_given(settings, "filter", "neural")
    out = require_given(settings, "out", "weights/")
    options = settings["filter_options"]
    if not isinstance(options, dict):
        raise LagtorchError("filter_options holds named options, as in filter_options.width=32.")
    from lagtorch.training import processes
    from lagtorch.training.loop import run_training
    from lagtorch.training.loss import usual_loss

    config_dir = next(iter(composer.folders), None)
    shared = {name: settings[name] for name in _SHARED}
    run_training(filter, experiment, out, options, usual_loss, config_dir, display, shared)
    if processes.rank() == 0:
        display.line(f"Wrote weights.pt, checkpoint.pt, curve.csv and curve.png to {out}")
