"""lagtorch export: a twin experiment as files, and the scores of an estimate of it."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lagtorch import catalog
from lagtorch.cli import export_field
from lagtorch.cli.on_experiment import Call, run_on_experiment
from lagtorch.cli.single import Settings, require_given, run_command
from lagtorch.config.composer import Composer
from lagtorch.config.overrides import key_of
from lagtorch.config.settings import RunSettings, ScenarioSettings
from lagtorch.errors import LagtorchError, require_count, require_flag
from lagtorch.experiments.progress import Display, plural
from lagtorch.results.atomic import require_writable

_EXAMPLES = """Write a twin experiment's tracks and truth for any tool, and score that tool's estimate.

  lagtorch export +experiment=few_tracers out=given/
  lagtorch export flow=regime2 duration=40 out=twin/
  lagtorch export flow=regime2 fix_interval=0.2 fix_error=0.05 lifetime=5 out=twin/
  lagtorch export field=model.nc release=plan.csv duration=30d out=twin/
  lagtorch export truth=twin/truth.nc estimate=flow/velocity.nc

With +experiment, each seed gets a folder, and the settings are those of a run (see lagtorch --help) with out and
compact. With field=, --help lists other settings. Add --config-dir DIR for a flow or an experiment of your own."""
_SHARED = ScenarioSettings.declared() | {"seed": RunSettings.declared()["seed"]}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = sys.argv[1:] if argv is None else argv
    if "field" in map(key_of, arguments):
        return export_field.main(arguments)
    if "experiment" in map(key_of, arguments) and not {"--help", "-h"} & set(arguments):
        return run_on_experiment("export", ("out", "compact"), (), _export_experiment, arguments)
    return run_command("export", _EXAMPLES, ("flow", "release"), _run, arguments, _SHARED)


def _export_experiment(call: Call, display: Display) -> None:
    out = require_given(call.settings, "out", "given/")
    require_flag("compact", call.settings["compact"])
    require_writable(out, "out")
    experiment = replace(call.request.experiment, device="cpu")

    from lagtorch.drifters.record_files import export_records
    from lagtorch.experiments.preflight import plan_batches
    from lagtorch.experiments.run import Setup

    setup = Setup(experiment, display, with_filters=False)
    setup.check()
    _require_room(setup.problem.fixes, experiment.tracers, every=1)
    plan_batches(setup.problem, {}, [experiment.seed], setup.runtime)
    export_records(experiment, setup, Path(out), call.settings["compact"], display)
    guide = "" if call.settings["compact"] else f". {Path(out, 'README.txt')} explains them."
    display.line(f"Wrote the records of {plural(experiment.seeds, 'seed')} to {out}{guide}")


def _run(settings: Settings, composer: Composer, display: Display) -> None:
    if settings["compact"]:
        raise LagtorchError("compact is for the records of an experiment: add +experiment=NAME.")
    if not (settings["truth"] or settings["estimate"]):
        _export(settings, composer, display)
        return
    if settings["flow"] or settings["out"]:
        raise LagtorchError("Either export with flow= and out=, or score with truth= and estimate=, but not both.")
    truth = require_given(settings, "truth", "twin/truth.nc")
    estimate = require_given(settings, "estimate", "flow/velocity.nc")
    from lagtorch.drifters.twin_files import score_field

    for name, value in score_field(estimate, truth).items():
        display.line(f"{name:<14}{value:.4f}")


def _export(settings: Settings, composer: Composer, display: Display) -> None:
    name = require_given(settings, "flow", "regime2")
    out = require_given(settings, "out", "twin/")
    require_count("seed", settings["seed"], minimum=0)
    require_count("every", settings["every"])
    require_flag("wrap", settings["wrap"])
    if not isinstance(settings["flow_options"], dict):
        raise LagtorchError("flow_options holds named options, as in flow_options.damping=0.02.")
    require_writable(out, "out")
    if Path(out, "tracks.csv").exists() and not Path(out, "truth.nc").exists():
        raise LagtorchError(f"{out} holds a tracks.csv that is no export. Choose another folder, or remove it.")
    flow = composer.entry("flow", name) | settings["flow_options"]

    from lagtorch.drifters.twin_files import export_twin
    from lagtorch.experiments.preflight import plan_batches
    from lagtorch.experiments.problem import Problem
    from lagtorch.experiments.twin import simulate_twin
    from lagtorch.runtime import Runtime

    observing = {key: settings[key] for key in ScenarioSettings.declared()}
    problem = Problem.with_defaults(catalog.build_flow(name, flow), **observing)
    runtime = Runtime("cpu")
    _require_room(problem.fixes, problem.tracers, settings["every"])
    plan_batches(problem, {}, [settings["seed"]], runtime)
    with display.progress("simulating") as progress:
        twin = simulate_twin(problem, [settings["seed"]], runtime, progress)
    export_twin(twin, out, name, settings["every"], settings["wrap"])
    rows = int(twin.tracks.positions[0, :: settings["every"], :, 0].isfinite().sum())
    display.line(f"Wrote tracks.csv ({rows:,} fixes) and truth.nc to {out}")


def _require_room(times: int, tracers: int, every: int) -> None:
    from lagtorch.drifters.io.limits import LIMITS

    if every >= times:
        raise LagtorchError(f"every={every} would leave only the first of each tracer's {times:,} fixes. Lower it.")
    rows = ((times - 1) // every + 1) * tracers
    if rows > LIMITS["rows"]:
        raise LagtorchError(
            f"That is {rows:,} fixes, and a file may hold {LIMITS['rows']:,}. Raise every or fix_interval, or lower "
            "duration."
        )
