"""`run_benchmark`: the engine, called from Python."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any, Literal

import pandas as pd

from lagtorch import catalog
from lagtorch.config.composer import Composer, Values
from lagtorch.config.settings import FigureSettings, RunSettings, takes_settings
from lagtorch.config.targets import OBJECT
from lagtorch.errors import LagtorchError, require_choice
from lagtorch.experiments.experiment import Entry, Experiment
from lagtorch.experiments.judge import Outcome
from lagtorch.experiments.problem import protocol_settings
from lagtorch.experiments.progress import Display, Notebook, Quiet
from lagtorch.experiments.run import Setup
from lagtorch.experiments.stored.objects import digest, plain
from lagtorch.experiments.stored.outdated import retire_outdated
from lagtorch.experiments.stored.plan import announce, plan
from lagtorch.experiments.stored.record import run_and_record
from lagtorch.experiments.stored.user_code import Command
from lagtorch.results.leaderboards import write_leaderboards
from lagtorch.results.scores import score_columns
from lagtorch.results.store import Record, safe_name

# Each result, after the caller's name for its filter.
Results = Sequence[tuple[str, Outcome | Record]]

# The keys of conf/config.yaml that are no `RunSettings`.
_OTHER_KEYS = ("flow", "filters", *FigureSettings.declared())


@takes_settings(RunSettings, with_defaults=False)
def run_benchmark(
    experiment: str | object,
    filters: str | object | Sequence[object] | Mapping[str, object] | None = None,
    *,
    results_dir: str | os.PathLike[str] | None = None,
    rerun: bool = False,
    config_dir: str | os.PathLike[str] | None = None,
    progress: bool | Literal["auto"] = "auto",
    **settings: Any,
) -> pd.DataFrame:
    """Simulate, filter and score, as the command `lagtorch` does.

    A setting that is left out is the experiment's own. Times are in the flow's units. A filter that raises gets
    `failed` rows and a warning, and the others go on. Only if no filter finishes is its exception raised.

    Args:
        experiment: The name of an experiment or of a flow, or a flow.
        filters: A name or an object, a list of them, or a dict that names them. By default, the experiment's.
        results_dir: Store the results and the leaderboards here, and reuse what this function or the command has
            stored. Without it, nothing is written.
        rerun: Compute again what is already stored.
        config_dir: A folder with your own `filters/`, `flow/` or `experiment/`, as for `--config-dir`.
        progress: Whether to show progress. With "auto" it is shown in a notebook.
        **settings: The other settings of a run, such as `tracers` or `seeds`. `help(run_benchmark)` lists them.

    Returns:
        A row for each filter and seed, with `tracers`, `filter`, `seed`, `status`, `truth`, `seconds`, `model_runs`,
        the scores and `looks_ahead`. If a row diverged or failed, the table has every score of the flow's leaderboard,
        with NaN where there is no value. If a filter failed, a column `error` says why. If a filter says what it was
        trained on, there is a column `trained_on`.

    Raises:
        LagtorchError: A setting cannot work. This is found before any filter has run.
    """
    settings |= {"results_dir": results_dir, "rerun": rerun}
    settings = {key: value for key, value in settings.items() if value is not None}
    composer = catalog.built_in() if config_dir is None else Composer(config_dir)
    chosen = compose_experiment(composer, experiment, filters, settings, is_stored=results_dir is not None)
    if chosen.save_estimates and results_dir is None:
        raise LagtorchError("save_estimates needs a results_dir to write to.")
    call = Command("lagtorch.run_benchmark", composer.folders)
    # A plain call leaves Python's imports alone, as it may come from a plug-in or from one of several threads.
    imports = nullcontext() if results_dir is None and config_dir is None else call.running()
    with display_for(progress).attached() as display, imports:
        if results_dir is None:
            results, setup = _run(chosen, display)
        else:
            results, setup = _run_and_store(chosen, composer, call, display)
    errors = setup.errors
    if errors and all(result.status == "failed" for _, result in results):
        raise next(iter(errors.values()))
    for name, error in errors.items():
        warnings.warn(f"The filter {name} failed.\n{''.join(traceback.format_exception(error))}", stacklevel=3)
    table = _table(chosen.tracers, results, setup.problem.flow.parts)
    if any(map(setup.trained_on, setup.filters)):
        table["trained_on"] = [setup.trained_on(name) for name, _ in results]
    return table


def _run(experiment: Experiment, display: Display) -> tuple[Results, Setup]:
    setup = Setup(experiment, display)
    setup.check()
    outcomes: dict[str, list[Outcome]] = {name: [] for name in experiment.filters}
    setup.run(dict.fromkeys(outcomes, experiment.seed_list), lambda name, twin, new: outcomes[name].extend(new))
    return [(name, outcome) for name in outcomes for outcome in outcomes[name]], setup


def _run_and_store(
    experiment: Experiment, composer: Composer, command: Command, display: Display
) -> tuple[Results, Setup]:
    (job,) = plan([experiment], composer, command)
    setup = Setup(experiment, display)
    setup.check()
    retire_outdated([job], composer)
    work = job.missing()
    announce([job], [work])
    try:
        run_and_record(job, work, setup)
    finally:
        write_leaderboards(job.store)
    return [(name, record) for name in job.rows for record in job.results(name) if record], setup


def _table(tracers: int, results: Results, parts: Iterable[str]) -> pd.DataFrame:
    rows = []
    for name, result in results:
        row = {"tracers": tracers, "filter": name, "seed": result.seed, "status": result.status, "truth": result.truth}
        rows.append(row | {"seconds": result.seconds, "model_runs": result.model_runs} | result.scores)
    table = pd.DataFrame(rows).astype({"model_runs": float})
    # A row that did not finish has no scores, and the caller's code must still find their columns.
    if any(result.status != "ok" for _, result in results):
        usual = score_columns(f"rmse_{part}" for part in parts)
        table = table.reindex(columns=[*table, *(name for name in usual if name not in table)])
    table["looks_ahead"] = [result.looks_ahead for _, result in results]
    if any(result.error for _, result in results):
        table["error"] = [result.error for _, result in results]
    return table


def display_for(progress: bool | str) -> Display:
    """Choose how a Python call shows its progress, given its argument of that name."""
    require_choice("progress", str(progress), ("auto", "True", "False"))
    is_notebook = "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython() is not None
    if is_notebook and progress:
        return Notebook()
    return Display() if progress is True else Quiet()


def compose_experiment(
    composer: Composer, subject: object, filters: object, settings: Values, is_stored: bool
) -> Experiment:
    """Compose the files of an experiment or a flow, and lay the caller's filters and settings over them."""
    if isinstance(subject, str):
        is_flow = subject in composer.names("flow") and subject not in composer.names("experiment")
        composition = composer.choose(flow=subject) if is_flow else composer.choose(experiment=subject)
        name = subject
        flow = None
    else:
        composition = composer.choose()
        origin = _origin(subject) if is_stored or "assumed" in settings else None
        name, options = origin or Entry(safe_name(type(subject).__name__), {OBJECT: subject})
        composition.values["flow"] = plain(protocol_settings(subject))
        flow = Entry(name, options | composition.values["flow"])
    named = _by_name(composer.selected(composition.values.get("filters", {})) if filters is None else filters)

    # Files may refer to the numbers among the settings, as in `${tracers}`.
    values = composition.values | {key: plain(value) for key, value in settings.items() if isinstance(value, Real)}
    listed = [filter for filter in named.values() if isinstance(filter, str)]
    values["filters"] = {filter: composer.filter_in(composition, filter) for filter in listed}
    values = composer.resolve(values)
    entries = {}
    for label, filter in named.items():
        if isinstance(filter, str):
            entries[label] = Entry(filter, values["filters"][filter])
        else:
            entries[label] = (is_stored and _origin(filter)) or Entry(str(label), {OBJECT: filter})
    flow = flow or Entry(str(composition.flow), values.get("flow", {}))
    if isinstance(settings.get("assumed"), Mapping):
        settings = settings | {"assumed": {**values["assumed"], **settings["assumed"]}}
    values = {key: value for key, value in values.items() if key not in _OTHER_KEYS} | settings
    values |= {key: plain(values[key]) for key in ("results_dir", "records")}
    return Experiment.from_values(name, flow, entries, values)


def _origin(made: object) -> Entry | None:
    """Give the name and settings of what `make_flow` or `make_filter` made, unless it has been changed since."""
    origin = catalog.origin_of(made)
    if origin is None or digest(origin.make()) != digest(made):
        return None
    return Entry(origin.name, origin.settings)


def _by_name(filters: object) -> dict[str, object]:
    if isinstance(filters, Mapping):
        named = dict(filters)
    else:
        listed = filters if isinstance(filters, Sequence) and not isinstance(filters, str) else [filters]
        named = {filter if isinstance(filter, str) else type(filter).__name__: filter for filter in listed}
        if len(named) < len(listed):
            raise LagtorchError("Two of the filters have the same name. Pass a dict that gives each its own.")
    if not named:
        raise LagtorchError("Name the filters to run, such as filters=['enkbf', 'lsm'].")
    return named
