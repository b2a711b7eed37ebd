"""lagtorch submit: score estimates that were made elsewhere, and store them as a row."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lagtorch.cli.benchmark import show_tables
from lagtorch.cli.on_experiment import Call, run_on_experiment
from lagtorch.cli.single import require_given, run_command
from lagtorch.config.composer import Values
from lagtorch.errors import LagtorchError, require_choice, require_flag, require_positive
from lagtorch.experiments.experiment import Entry
from lagtorch.experiments.progress import Display
from lagtorch.experiments.records.index import frozen_records
from lagtorch.experiments.stored.outdated import retire_outdated
from lagtorch.experiments.stored.plan import Job, plan
from lagtorch.results.rows import FIRST_TUNING_SEED, split_of
from lagtorch.results.store import Record, safe_name

_EXAMPLES = """Score estimates that were made with any tool, and store them as a row of the leaderboard.

  lagtorch export +experiment=few_tracers out=given/
  lagtorch submit +experiment=few_tracers estimates=mine/ name=mine knows=equations model_runs=40

given/README.txt describes the files. The settings of a run (see lagtorch --help) apply too, such as results_dir, or
records=given/ for an experiment that is no challenge."""
_OWN = ("estimates", "name", "knows", "causal", "looks_ahead", "model_runs", "seconds", "trained_on")
_TEXTS = ("name", "trained_on")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = sys.argv[1:] if argv is None else argv
    if not arguments or {"--help", "-h"} & set(arguments):
        return run_command("submit", _EXAMPLES, _TEXTS, lambda *_: None, ["--help"])
    return run_on_experiment("submit", _OWN, _TEXTS, _submit, arguments)


def _submit(call: Call, display: Display) -> None:
    folder = Path(require_given(call.settings, "estimates", "mine/"))
    name = require_given(call.settings, "name", "mine")
    if name != safe_name(name):
        raise LagtorchError(f"{name!r} cannot name a row. Use letters, digits, _ and -.")
    if call.composer.file("filters", name) is not None:
        raise LagtorchError(f"There is a filter called {name}. Give your row another name.")
    experiment = replace(call.request.experiment, filters={name: Entry(name, {})}, device="cpu")
    (job,) = plan([experiment], call.composer, call.command)
    row = _described(job.rows[name], call.settings)
    _require_whole_row(job, row)
    job.store.require_writable()

    from lagtorch.drifters.submission import find_estimates, score_files, store_submission
    from lagtorch.experiments.run import Setup

    files = find_estimates(folder, experiment.seed_list)
    setup = Setup(experiment, display, with_filters=False)
    setup.check()
    outcomes, series = score_files(job, setup, files)
    retire_outdated([job], call.composer)
    store_submission(job, row, outcomes, series)
    show_tables([job], display)
    if call.request.pictures.figures:
        with display.progress("figures"):
            report = call.request.pictures.draw(job.store)
        display.line(f"Report:      {report}")


def _described(row: Record, settings: Values) -> Record:
    """Check what the author says of the method, and put it in the row."""
    require_choice("knows", require_given(settings, "knows", "equations"), ("nothing", "modes", "equations"))
    for key in ("causal", "looks_ahead"):
        require_flag(key, settings[key])
    for key in ("model_runs", "seconds"):
        if settings[key] is not None:
            require_positive(key, settings[key], or_zero=key == "model_runs")
    return replace(
        row,
        knows=settings["knows"],
        causal=settings["causal"],
        looks_ahead=settings["looks_ahead"] or not settings["causal"],
        model_runs=None if settings["model_runs"] is None else float(settings["model_runs"]),
        seconds=settings["seconds"] or math.nan,
        trained_on=" ".join((settings["trained_on"] or "").split()),
    )


def _require_whole_row(job: Job, row: Record) -> None:
    """Refuse a part of a challenge, and seeds that would share a row with those of an earlier submission."""
    experiment = job.experiment
    seeds = experiment.seed_list
    frozen = frozen_records(experiment)
    if frozen and experiment.seed < FIRST_TUNING_SEED and not frozen.files.keys() <= set(seeds):
        raise LagtorchError(f"{experiment.name} needs all its {len(frozen.files)} seeds. Leave out seed and seeds.")
    splits = set(map(split_of, seeds))
    for record in job.store.records():
        if record.row == row.row and record.submitted and split_of(record.seed) in splits and record.seed not in seeds:
            raise LagtorchError(
                f"The row {row.filter} has seed {record.seed} from earlier files, which these would not replace. Hand "
                "in all its seeds, or use another name."
            )
