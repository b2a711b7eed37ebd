"""An experiment's records as a folder for any tool: each seed's tracks and truth, and a page that explains them."""

import inspect
import json
from dataclasses import replace
from pathlib import Path

import jinja2

from lagtorch.config.settings import RECORDS_INDEX
from lagtorch.devices import cpu_by_default
from lagtorch.drifters.twin_files import tracks_table, truth_dataset
from lagtorch.drifters.velocity_file import netcdf_bytes
from lagtorch.errors import LagtorchError
from lagtorch.experiments.experiment import Experiment
from lagtorch.experiments.progress import Display
from lagtorch.experiments.records.index import RECORD, Records, settings_of
from lagtorch.experiments.records.packing import pack_record
from lagtorch.experiments.run import Setup
from lagtorch.experiments.twin import Twin
from lagtorch.filters.runner import model_step
from lagtorch.flows.plugins import users_object
from lagtorch.results.atomic import write_atomically
from lagtorch.scores.grid import file_grid
from lagtorch.tables.write import csv_bytes

_GUIDE = "README.txt"
_TEMPLATE = Path(__file__).with_name("records_guide.txt")


@cpu_by_default()
def export_records(experiment: Experiment, setup: Setup, out: Path, compact: bool, display: Display) -> None:
    """Write the records of an experiment's seeds. A folder that has other seeds of the same records keeps them.

    Args:
        experiment: Gives the settings and the seeds.
        setup: Reads or simulates them.
        out: The folder to write to.
        compact: Write only what `records=` reads, and round it so that it is small.
        display: Shows the progress.
    """
    records = _folder_for(experiment, out)
    for seed in experiment.seed_list:
        twin = setup.twin([seed])
        if setup.records is None:
            with display.progress(f"seed {seed}") as progress:
                contents = {RECORD: pack_record(twin, setup.runtime, compact, progress)}
        else:
            contents = {RECORD: setup.records.read(seed)}
        if not compact:
            contents |= _for_other_tools(twin, experiment.flow.name, setup)
        records = records.add(seed, contents)
    if not compact:
        write_atomically(out / _GUIDE, _guide(experiment, setup, out).encode())


def _folder_for(experiment: Experiment, out: Path) -> Records:
    """Refuse a folder in which anything but an export of the same records would be replaced."""
    if (out / RECORDS_INDEX).exists():
        records = Records.open(out)
        if differences := records.differences(experiment):
            raise LagtorchError(f"{out} holds records with {', '.join(differences)}. Choose another folder.")
        return records
    records = Records(out, settings_of(experiment), {})
    # A record comes first among its seed's files, so it marks an export that was stopped.
    seeds = [records.path(seed) for seed in experiment.seed_list]
    taken = [out / _GUIDE, *(record.parent for record in seeds if not record.exists())]
    if others := [path for path in taken if path.is_file() or any(path.glob("*"))]:
        raise LagtorchError(f"{others[0]} is no export. Choose another folder, or remove it.")
    return records


def _for_other_tools(twin: Twin, flow: str, setup: Setup) -> dict[str, bytes]:
    contents = {"tracks.csv": csv_bytes(tracks_table(twin)), "truth.nc": netcdf_bytes(truth_dataset(twin, flow))}
    if twin.problem.training == "separate":
        second = replace(twin, tracks=twin.training_tracks(setup.runtime))
        contents["training.csv"] = csv_bytes(tracks_table(second))
    return contents


def _guide(experiment: Experiment, setup: Setup, out: Path) -> str:
    problem = setup.problem
    options = settings_of(experiment)["flow"]
    is_frozen = setup.records is not None and setup.records.is_frozen
    template = jinja2.Template(_TEMPLATE.read_text(encoding="utf-8"), trim_blocks=True, keep_trailing_newline=True)
    return template.render(
        experiment=experiment,
        problem=problem,
        times=problem.snapshots * problem.dt,
        side=file_grid(problem.flow.basis)[1],
        model_dt=model_step(problem.filter_flow, problem.assumed_dt or problem.dt),
        is_coarsened=problem.flow.for_filters() is not problem.flow,
        equations=inspect.getdoc(type(users_object(problem.flow))) or "",
        options={key: json.dumps(value) for key, value in options.items() if key != "_target_"},
        records="" if is_frozen else f" records={out}",
    )
